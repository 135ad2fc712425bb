"""Whether the default ever gives away gain for bias."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np

from benchmarks.generated import KINDS, shop, tempting, with_penalty
from benchmarks.harness import Bench, publish
from benchmarks.internals import train_seeds
from benchmarks.sections.finite import FIRST_SEED, solved
from nbwpg_torch import train
from nbwpg_torch.problems.catalogue import PROBLEMS

EACH, FIRST_CASE = 80, 5000
SHOPS = 50
SMALL = [name for name in PROBLEMS if name not in ("just-in-time", "build-out")]


def both_objectives(kind: str, seed: int) -> list[float]:
    """The two losses of gain, and the default's two stated tolerances."""
    default, alone = (
        train(tempting(kind, seed), seed=seed, objective=name).summary
        for name in ("barrier", "gain")
    )
    losses = [run["optimum"]["gain"] - run["exact"]["gain"] for run in (default, alone)]
    return [*losses, default["tie_tolerance"], default["gain_tolerance"]]


def shop_loss(seed: int, steps: int, objective: str, critic: str | None = None) -> float:
    """As a share of the optimal gain."""
    found = train(shop(seed), seed=seed, steps=steps, objective=objective, critic=critic).summary
    return max(1 - found["exact"]["gain"] / found["optimum"]["gain"], 0.0)


def penalised_rows(name: str, penalty: float, delayed: bool) -> list[dict[str, Any]]:
    problem = PROBLEMS[name]
    mdp = with_penalty(problem.build(), penalty, delayed)
    rows = train_seeds(mdp, range(FIRST_SEED, FIRST_SEED + 10))
    best = rows["optimum"]
    return [
        {
            "solved": abs(row["gain"] - best["gain"]) <= problem.gain_tolerance
            and abs(row["bias"] - best["bias"]) <= problem.bias_tolerance
        }
        for row in rows["rows"]
    ]


def priority(bench: Bench) -> None:
    rows = []
    for kind in KINDS:
        jobs = [partial(both_objectives, kind, FIRST_CASE + n) for n in range(EACH)]
        default, alone, *stated = np.transpose(bench.run(jobs))
        within = (f"{np.sum(default - alone <= most + 1e-9)} of {EACH}" for most in stated)
        rows.append((kind, *within, f"{abs(default.mean()):.4f}", f"{abs(alone.mean()):.4f}"))
    headers = (
        "within `tie_tolerance`",
        "within `gain_tolerance`",
        "mean loss",
        "with `--objective gain`",
    )
    publish("priority", ("kind", *headers), rows)

    rows = []
    for penalty, delayed in ((1e4, False), (1e12, False), (1e12, True)):
        runs = bench.run([partial(penalised_rows, name, penalty, delayed) for name in SMALL])
        when = "a step later" if delayed else "at once"
        rows.append((f"{penalty:.0e}, {when}", solved([row for run in runs for row in run])))
    publish("penalties", ("penalty", "runs solved"), rows)


def shops(bench: Bench) -> None:
    rows = []
    for steps, objective in product((200_000, 1_000_000), ("barrier", "gain")):
        jobs = [partial(shop_loss, FIRST_CASE + n, steps, objective) for n in range(SHOPS)]
        losses = np.array(bench.run(jobs))
        rows.append(
            (
                *(f"{steps:,}", f"`{objective}`", f"{losses.mean():.3%}", f"{losses.max():.2%}"),
                f"{np.sum(losses > 0.0025)} of {SHOPS}",
            )
        )
    publish("shops", ("steps", "objective", "mean loss", "largest", "over 0.25%"), rows)
