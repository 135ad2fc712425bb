"""Gain and then bias under the network critic, beside PPO with three discounts."""

from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.wrappers import TimeLimit
from matplotlib.figure import Figure
from torch import nn

from benchmarks.baselines import likeliest, train_peer
from benchmarks.costing import exact_gap
from benchmarks.harness import IMAGES, STEPS, Bench, publish, spread, trained
from benchmarks.internals import batch_policy
from benchmarks.problems import larger
from benchmarks.problems.families import HALVES
from benchmarks.problems.horizons import MODELS, problem_named
from benchmarks.sections.operations import PLAIN
from benchmarks.sections.priority import FIRST_CASE, shop_loss
from nbwpg_torch import train
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS

NINE = [name for name in MODELS if name not in PAPER_PROBLEMS]
MILLION, DISCOUNTS = 1_000_000, (0.99, 0.999, 0.9999)
PPO_EPISODE = 10_000  # steps, so that it sees the start again. It bootstraps across the cut.
Runs = list[dict[str, Any]]


def our_run(name: str, steps: int, settings: dict[str, Any], seed: int) -> dict[str, Any]:
    """`settings` may hold the problem's own `arguments`, and `own_module`."""
    settings = dict(settings)
    make = problem_named(name, **settings.pop("arguments", {}))
    if settings.pop("own_module", False):
        torch.manual_seed(seed)
        layers = nn.Linear(2, 32), nn.LayerNorm(32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()
        settings["policy"] = nn.Sequential(*layers, nn.Linear(32, 6))
    result = train(make, steps=steps, seed=seed, **settings)
    phase = result.summary["bias_phase"] or {}
    return _losses(make(), batch_policy(result.act)) | {"at_risk": phase.get("gain_at_risk")}


def ppo_run(name: str, discount: float, seed: int) -> dict[str, Any]:
    """With the large minibatches of the `breadth-ppo` section."""
    make, settings = problem_named(name), {"batch": 8192, "batch_size": 1024, "gamma": discount}
    model, _ = train_peer(
        "PPO", lambda: TimeLimit(make(), PPO_EPISODE), 16, MILLION, seed, **settings
    )
    return _losses(make(), partial(likeliest, model))


def drawn_run(seed: int) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    arguments = {"cost": random.uniform(30, 150), "best": int(random.integers(3, 9))}
    return our_run("build-out", MILLION, {"arguments": arguments}, seed)


def _losses(env: Any, policy: Any) -> dict[str, Any]:
    """In gain and in bias, and each over its tolerance. A bias counts only at the best gain."""
    found, best = env.worth(policy), env.best()
    gain, bias = best.gain - found.gain, best.bias - found.bias
    over = gain / max(0.0025 * abs(best.gain), 0.003), bias / max(0.03 * abs(best.bias), 0.3)
    return {"gain": found.gain, "bias": found.bias, "over": list(map(float, over))}


def _solved(runs: Runs, quantities: int = 2) -> str:
    return f"{sum(max(run['over'][:quantities]) <= 1 for run in runs)} of {len(runs)}"


def _medians(runs: Runs) -> str:
    gain, bias = (np.median([run[key] for run in runs]) for key in ("gain", "bias"))
    return f"{gain:z.4f}, {bias:z,.1f}"


def horizons(bench: Bench) -> None:
    ours = bench.by_seed([partial(our_run, name, MILLION, {}) for name in NINE], 5)
    theirs = [bench.by_seed([partial(ppo_run, x, each) for x in NINE]) for each in DISCOUNTS]
    rows = [
        (name, "{:z.4f}, {:z,.1f}".format(*problem_named(name)().best()), *map(_medians, runs))
        for name, *runs in zip(NINE, ours, *theirs, strict=True)
    ]
    methods = ["ours", *(f"PPO, {each}" for each in DISCOUNTS)]
    publish("horizons", ("problem", "best", *methods), rows)
    _draw(dict(zip(methods, [ours, *theirs], strict=True)))


def _draw(results: dict[str, list[Runs]]) -> None:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for k, (axes, title) in enumerate(zip(panels, ("gain", "bias, at the best gain"), strict=True)):
        for place, (method, problems) in enumerate(results.items()):
            points = [
                (max(run["over"][k], 0.01), row + (place - 1.5) / 6)
                for row, runs in enumerate(problems)
                for run in runs
                if not k or run["over"][0] <= 1
            ]
            axes.scatter(*np.reshape(points, (-1, 2)).T, s=18, alpha=0.7, label=method)
        axes.axvline(1, color="black", linestyle="--", linewidth=1)
        axes.set(xscale="log", title=f"Loss of {title}", xlabel="times the tolerance")
        axes.set_yticks(np.arange(len(NINE)) + 0.5, minor=True)
        axes.grid(axis="y", which="minor", color="#ddd")
    panels[0].set(yticks=range(len(NINE)), yticklabels=NINE, ylim=(len(NINE) - 0.5, -0.5))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(IMAGES / "horizons.png", dpi=100)


def network_ties(bench: Bench) -> None:
    cases = [  # the label, the problem, its steps, its settings, and the seeds
        *((name, name, STEPS, {}, 10) for name in NINE[:2]),
        ("just-in-time", "just-in-time", 300_000, {}, 5),
        ("the same, with a user's module", "just-in-time", 300_000, {"own_module": True}, 5),
        ("a tank, with real amounts", "tank", MILLION, {}, 5),
        ("four shelves, as rows", "shelves", 300_000, {"policy": "rows"}, 5),
        ("the same, for longer", "shelves", MILLION, {"policy": "rows"}, 5),
    ]
    rows = []
    for label, name, steps, settings, seeds in cases:
        variants = settings, settings | {"post_mixing": "none"}
        ours, without = bench.by_seed([partial(our_run, name, steps, x) for x in variants], seeds)
        best = problem_named(name)().best().gain
        held = sum(best - run["gain"] <= run["at_risk"] + 1e-9 for run in ours)
        figures = _medians(ours), _solved(ours), f"{held} of {seeds}"
        rows.append((label, f"{steps:,}", *figures, _medians(without), _solved(without)))
    headers = "problem", "steps", "gain, bias", "solved", "loss within `gain_at_risk`"
    publish("network-ties", (*headers, "without q_1", "solved"), rows)


def first_steps(bench: Bench) -> None:
    results = bench.by_seed([partial(our_run, name, 300_000, {}) for name in PAPER_PROBLEMS], 10)
    rows = [
        (name, "300,000", _solved(runs, 1), _solved(runs))
        for name, runs in zip(PAPER_PROBLEMS, results, strict=True)
    ]
    (drawn,) = bench.by_seed([partial(drawn_run)], 20)
    rows.append(("drawn build-outs", f"{MILLION:,}", _solved(drawn, 1), _solved(drawn)))
    publish("first-steps", ("problem", "steps", "best gain", "and best bias"), rows)


def gap_under(name: str, objective: str, seed: int) -> float:
    """In percent, with the network critic."""
    settings = {"steps": MILLION, "seed": seed, "objective": objective, "critic": "network"}
    if name in PLAIN:
        return exact_gap(PLAIN[name][0], trained(partial(PLAIN[name][1], True), **settings)[0])
    make = larger.NModel if name == "N-model" else partial(HALVES["tuning"][name], seed)
    return 100 * make().gap(trained(make, **settings)[0])


def gain_first(bench: Bench) -> None:
    names = ["lost sales, lead 4, penalty 9", "criss-cross, BM", "N-model", *HALVES["tuning"]]
    gaps = [
        bench.by_seed([partial(gap_under, x, goal) for x in names]) for goal in ("barrier", "gain")
    ]
    rows = [
        (x, *(spread(each, ".2f") for each in both)) for x, *both in zip(names, *gaps, strict=True)
    ]
    losses = [
        bench.run([partial(shop_loss, FIRST_CASE + n, MILLION, goal, "network") for n in range(10)])
        for goal in ("barrier", "gain")
    ]
    rows.append(("ten shops", *(spread([100 * x for x in each], ".2f") for each in losses)))
    publish("gain-first", ("problem", "gap, %", "with `--objective gain`"), rows)
