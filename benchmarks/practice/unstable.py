"""Recovering from a first policy under which the queues grow without bound."""

from functools import partial

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.operations import trained
from benchmarks.practice.larger import paired_gap
from benchmarks.problems.larger import Scheduling
from nbwpg_torch.runs.config import Config

CASES = (5, 0.85, 300_000), (8, 0.9, 2_000_000)  # classes, load and steps


def recovery_run(classes: int, load: float, steps: int, seed: int) -> dict[str, float]:
    """The seed also draws the instance."""
    make = partial(Scheduling, classes, load, seed)
    (policy, _), problem = trained(Config(steps=steps, seed=seed), make), make()
    # A random action gives each class an equal share of the server.
    busiest = classes * (problem.arrivals / problem.rates).max()
    return {"gap": paired_gap(problem, policy), "load": busiest}


def unstable(bench: Bench) -> None:
    results = bench.by_seed([partial(recovery_run, *case) for case in CASES])
    rows = [
        (
            *(classes, load, spread([run["load"] for run in runs], ".1f"), f"{steps:,}"),
            spread([100 * run["gap"] for run in runs], ".1f"),
        )
        for (classes, load, steps), runs in zip(CASES, results, strict=True)
    ]
    publish("unstable", ("classes", "load", "load under random actions", "steps", "gap, %"), rows)
