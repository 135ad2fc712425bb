"""How often the defaults solve finite problems, on seeds that played no part in tuning them."""

from functools import partial
from typing import Any

import gymnasium
import numpy as np
from matplotlib.figure import Figure

from benchmarks import plain
from benchmarks.harness import IMAGES, STEPS, Bench, publish
from benchmarks.internals import train_grid, train_seeds
from nbwpg_torch import from_arrays, solve, train
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS, PROBLEMS
from nbwpg_torch.problems.environments import FiniteEnv

FIRST_SEED = 1000
UNITS = ((1e-4, 0), (1e4, 0), (1, 1000))  # scale, shift


def seed_rows(name: str, seeds: int, unit: Any = None, **settings: Any) -> list[dict[str, Any]]:
    return train_seeds(name, range(FIRST_SEED, FIRST_SEED + seeds), unit, **settings)["rows"]


def solved(rows: list[dict[str, Any]]) -> str:
    return f"{sum(row['solved'] for row in rows):,} of {len(rows):,}"


def covered(rows: list[dict[str, Any]]) -> str:
    shares = (
        np.mean([abs(r[f"estimated_{q}"] - r[q]) <= 1.96 * r[f"{q}_standard_error"] for r in rows])
        for q in ("gain", "bias")
    )
    return " / ".join(f"{share:.0%}" for share in shares)


def grid(bench: Bench) -> None:
    sigmoid = bench.run([partial(train_grid, name, FIRST_SEED) for name in PAPER_PROBLEMS])
    networks = bench.run([partial(seed_rows, name, 20, policy="mlp") for name in PAPER_PROBLEMS])
    rows = [
        (name, f"{runs[0]['env_steps']:,}", solved(runs), covered(runs), solved(mlp))
        for name, runs, mlp in zip(PAPER_PROBLEMS, sigmoid, networks, strict=True)
    ]
    publish(
        "grid",
        ("problem", "steps", "starts solved", "coverage: gain / bias", "`mlp` seeds solved"),
        rows,
    )


def problems(bench: Bench) -> None:
    rows = []
    for name in (name for name in PROBLEMS if name not in PAPER_PROBLEMS):
        jobs = [partial(seed_rows, name, 40, unit) for unit in (None, *UNITS)]
        jobs += [
            partial(seed_rows, name, 40, post_mixing="none"),
            partial(seed_rows, name, 20, policy="mlp"),
        ]
        default, *rescaled, without_q_1, mlp = bench.run(jobs)
        biases = np.array([[row["bias"] for row in runs] for runs in (default, *rescaled)])
        biases[1:] /= np.array(UNITS)[:, :1]
        same = np.sum(np.ptp(biases, axis=0) < 1e-3)
        loss = solve(PROBLEMS[name].build()).gain - min(row["gain"] for row in mlp)
        steps, in_units = f"{default[0]['env_steps']:,}", f"{same} of {len(default)}"
        others = solved(without_q_1), solved(mlp), f"{abs(loss):.4f}"
        rows.append((name, steps, solved(default), covered(default), in_units, *others))
    headers = ("problem", "steps", "solved", "coverage: gain / bias", "same in every unit")
    publish(
        "problems", (*headers, "solved without q_1", "solved by `mlp`", "its worst gain loss"), rows
    )
    _draw_ties()


def admission_limit(name: str, post_mixing: str, seed: int) -> int:
    make = partial(plain.queue_as_vectors, name)
    act = train(make, steps=STEPS, seed=seed, post_mixing=post_mixing).act
    return next((jobs for jobs in range(20) if not act(np.array([jobs, 1.0]))), 20)


def vector_ties(bench: Bench) -> None:
    rows = []
    for name, best in (("queue", 3), ("queue-completion", 2)):
        jobs = [partial(admission_limit, name, term) for term in ("q1", "none")]
        counts = (runs.count(best) for runs in bench.by_seed(jobs, 10))
        rows.append((name, *(f"{count} of 10" for count in counts)))
    publish("vector-ties", ("problem", "bias-optimal", "without q_1"), rows)


def toy_text_run(name: str, seed: int) -> dict[str, Any]:
    return train(name, seed=seed).summary | {"policy": None, "ties": None}


def random_run(seed: int) -> list[float]:
    """The errors in gain and bias on a random MDP whose states 0 to 2 are left for good."""
    rng = np.random.default_rng(seed)
    later = np.arange(10) > np.minimum(np.arange(10), 2)[:, None, None]
    chances = rng.exponential(size=(10, 3, 10)) * later
    mdp = from_arrays(chances / chances.sum(-1, keepdims=True), rng.uniform(size=(10, 3)))
    # An unknown wrapper hides the table, which leaves only reset and step.
    table = train(lambda: gymnasium.Wrapper(FiniteEnv(mdp)), seed=seed, steps=300_000).summary[
        "policy"
    ]
    values, best = evaluate(mdp, np.array([[list(r.values()) for r in table.values()]])), solve(mdp)
    return [abs(values.gain[0] - best.gain), abs(values.bias[0] - best.bias)]


def toy_text(bench: Bench) -> None:
    rows = []
    for name in ("CliffWalking-v1", "FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4"):
        runs = bench.run([partial(toy_text_run, name, FIRST_SEED + n) for n in range(5)])
        best, biases = runs[0]["optimum"]["bias"], np.array([run["exact"]["bias"] for run in runs])
        close = np.sum(abs(biases - best) <= 0.02 * abs(best))
        rows.append(
            (name, f"{runs[0]['env_steps']:,}", f"{close} of 5", f"{abs(biases - best).max():.1g}")
        )
    errors = np.array(bench.run([partial(random_run, FIRST_SEED + n) for n in range(20)]))
    close = np.sum(errors.max(-1) <= 0.01)
    rows.append(("random MDPs", "300,000", f"{close} of 20", f"{errors[:, 1].max():.1g}"))
    publish("gymnasium", ("environment", "steps", "solved", "largest error in bias"), rows)


def _draw_ties() -> None:
    """Exact values along 20 runs on a trap and on a tie."""
    figure = Figure(figsize=(9, 3.1), layout="constrained")
    panels = [  # each with a rival's actions: take the lure; admit while under two jobs
        ("lure", "gain", np.ones(2, int), "any discount below 0.9966", "the best long run"),
        (
            "queue",
            "bias",
            1 * (np.arange(42) < 4),
            "the same gain, by a worse route",
            "the best way there",
        ),
    ]
    for axes, (name, quantity, rival, caption, title) in zip(
        figure.subplots(1, 2), panels, strict=True
    ):
        result = train_seeds(name, range(FIRST_SEED, FIRST_SEED + 20))
        steps = np.array(result["steps"]) / 1000
        axes.plot(steps, result[quantity], color="C0", alpha=0.4, linewidth=1)
        axes.plot([], color="C0", label="20 runs, from rollouts alone")
        axes.axhline(result["optimum"][quantity], color="black", linestyle="--", label="optimum")
        worse = evaluate(PROBLEMS[name].build(), np.eye(2)[None, rival])
        axes.axhline(getattr(worse, quantity)[0], color="C3", linestyle=":", label=caption)
        axes.set(
            title=f"{name}: {title}",
            xlabel="environment steps, thousands",
            ylabel=f"exact {quantity}",
        )
        axes.legend(fontsize=8, loc="center right" if name == "lure" else "upper right")
    figure.savefig(IMAGES / "ties.png", dpi=100)
