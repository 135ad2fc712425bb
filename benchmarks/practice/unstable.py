"""Recovering from a first policy under which the queues grow without bound."""

from functools import partial

import numpy as np
from gymnasium.spaces import Discrete

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.operations import trained
from benchmarks.practice.larger import paired_gap
from benchmarks.problems.draws import compiled
from benchmarks.problems.problem import Problem, floats
from nbwpg_torch.runs.config import Config

CASES = (5, 0.85, 300_000), (8, 0.9, 2_000_000)  # classes, load and steps


class Scheduling(Problem):
    """One server and several classes. It idles if it is sent to an empty one.

    The c-mu rule is optimal: serve the waiting class with the largest cost times rate.
    """

    copies, steps = 200, 20_000

    def __init__(self, classes: int, load: float, seed: int) -> None:
        random = np.random.default_rng(seed)
        super().__init__(floats(classes), Discrete(classes))
        self.rates, self.costs = random.uniform([0.5, 1], [2, 4], (classes, 2)).T.copy()
        self.arrivals = load * self.rates * random.dirichlet([4] * classes)
        events = self.arrivals.sum() + self.rates.max()
        self.parameters = self.arrivals.cumsum() / events, self.rates / events, self.costs

    @staticmethod
    @compiled
    def move(jobs, served, draws, breaks, chances, costs):
        cost, chosen = (costs * jobs).sum(), int(served[0])
        if draws[0] < breaks[-1]:
            jobs[np.searchsorted(breaks, draws[0])] += 1
        elif draws[0] < breaks[-1] + chances[chosen]:
            jobs[chosen] = max(jobs[chosen] - 1, 0)
        return cost

    def rule(self, observation):
        return ((observation > 0) * self.costs * self.rates).argmax(-1)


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
