"""Long chains of stock and networks in heavy traffic, with no rule to start from."""

from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.operations import STEPS, trained
from benchmarks.problems.larger import DualSourcing, NModel, Reentrant, SerialChain
from benchmarks.problems.problem import Policy, Problem
from nbwpg_torch.runs.config import Config

PLAIN = {
    "N-model": NModel,
    "serial chain": SerialChain,
    "dual sourcing, lead 3": DualSourcing,
}
LONG = 30_000_000
NETWORKS = {  # the stations, and the rule to start from
    "six classes": (2, None),
    "twelve classes": (4, None),
    "twelve classes, from the rule": (4, "priority"),
}
PUBLISHED_PPO = {2: 14.13, 4: 32.17}


def paired_gap(problem: Problem, policy: Policy, effort: float = 1.0) -> float:
    """Where costs are simulated, the reference is the rule, and it meets the same luck."""
    cost = problem.cost(policy, effort)
    best = problem.cost(problem.rule, effort).mean if cost.error else problem.best
    return (cost.mean - best) / abs(best)


def larger_run(name: str, seed: int) -> dict[str, Any]:
    policy, taken = trained(Config(steps=STEPS, seed=seed), PLAIN[name])
    return taken | {"gap": paired_gap(PLAIN[name](), policy)}


def larger(bench: Bench) -> None:
    rows = [
        (
            name,
            f"{PLAIN[name]().best:.3f}",
            spread([100 * run["gap"] for run in runs], ".2f"),
            f"{np.median([run['seconds'] for run in runs]):.0f} s",
        )
        for name, runs in zip(
            PLAIN, bench.by_seed([partial(larger_run, x) for x in PLAIN]), strict=True
        )
    ]
    publish("larger", ("problem", "best known", "gap, %", "CPU time"), rows)


def network_run(stations: int, start: str | None, seed: int) -> dict[str, Any]:
    given = {"stations": stations}
    config = Config(env="reentrant", env_kwargs=given, steps=LONG, seed=seed, start_from=start)
    (policy, taken), problem = trained(config), Reentrant(stations)
    cost, rule = problem.cost(policy), problem.cost(problem.rule)
    return taken | {"cost": cost.mean, "error": cost.error, "rule": rule.mean}


def networks(bench: Bench) -> None:
    results = bench.by_seed([partial(network_run, *case) for case in NETWORKS.values()])
    rows = [
        (
            name,
            spread([run["cost"] for run in runs], ".2f"),
            f"{max(run['error'] for run in runs):.2f}",
            f"{runs[0]['rule']:.2f}",
            PUBLISHED_PPO[stations],
            Reentrant(stations).best,
            f"{np.median([run['seconds'] for run in runs]):.0f} s",
        )
        for (name, (stations, _)), runs in zip(NETWORKS.items(), results, strict=True)
    ]
    headers = (
        "our cost",
        "its standard error",
        "the rule",
        "published PPO",
        "best known",
        "CPU time",
    )
    publish("networks", ("network", *headers), rows)
