"""What each special case of the network learner earns, by switching it off where it acts."""

import math
import statistics
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.control import ours
from benchmarks.learning.operations import PLAIN, plain_run, simulated_cost, trained
from benchmarks.practice.larger import larger_run, network_run, paired_gap
from benchmarks.problems.families import FAMILIES, HALVES
from benchmarks.problems.larger import Fleet, Reentrant
from nbwpg_torch.problems.operations import OPERATIONS, LostSales
from nbwpg_torch.runs.config import Config


def gap(make: Any, steps: int, seed: int, **settings: Any) -> float:
    policy, _ = trained(Config(steps=steps, seed=seed, **settings), make)
    return 100 * paired_gap(make(), policy, 0.3)


def exact_gap(name: str, steps: int, seed: int) -> float:
    return 100 * (plain_run(name, True, seed, steps)["cost"] / PLAIN[name][0].optimal_cost - 1)


def earned(name: str, steps: int, seed: int) -> float:
    return ours(name, steps, 30, seed)["return"]


def larger_gap(name: str, seed: int) -> float:
    return 100 * larger_run(name, seed)["gap"]


def network_gap(seed: int) -> float:
    found = network_run(2, None, seed)
    return 100 * (found["cost"] / found["rule"] - 1)


def tuning_half(seed: int) -> float:
    """The mean gap over those families, at the default budget."""
    problems = (partial(family, seed) for family in HALVES["tuning"].values())
    config = Config(steps=300_000, seed=seed)
    return 100 * statistics.mean(make().gap(trained(config, make)[0], 0.3) for make in problems)


def oversized_orders(seed: int) -> float:
    """Ten items whose random orders are far above their demand, so that stock piles up."""
    given = {"items": 10, "most_order": 60}
    policy, _ = trained(
        Config(env="items", env_kwargs=given, policy="rows", steps=100_000, seed=seed)
    )
    cost = simulated_cost(OPERATIONS["items"][0](**given), policy, 100, 2_000)
    return 100 * (cost / 10 / LostSales().optimal_cost - 1)


TASKS = {
    "lost sales, gap": partial(exact_gap, "lost sales, lead 4, penalty 9", 300_000),
    "the tuning half, gap": tuning_half,
    "polling, gap": partial(gap, partial(FAMILIES["polling"], 0), 300_000),
    "six classes, gap": partial(gap, Reentrant, 1_000_000),
    "six classes at length, gap": network_gap,
    "N-model, gap": partial(larger_gap, "N-model"),
    "dual sourcing, gap": partial(larger_gap, "dual sourcing, lead 3"),
    "serial chain, gap": partial(larger_gap, "serial chain"),
    "oversized orders, gap": oversized_orders,
    "fleet of 8, gap": partial(gap, partial(Fleet, 8), 300_000),
    "Acrobot, return": partial(earned, "Acrobot-v1", 100_000),
    "Pendulum, return": partial(earned, "Pendulum-v1", 50_000),
    "MountainCar, return": partial(earned, "MountainCar-v0", 100_000),
    "Hopper, return": partial(earned, "Hopper-v5", 200_000),
    "Ant, return": partial(earned, "Ant-v5", 200_000),
}
# What stands in for each, and the tasks on which it is tried.
SWITCHES: dict[str, tuple[dict[str, Any], list[str]]] = {
    "twins": ({"critics.network.critic.NetworkCritic.twins": lambda _: 1}, ["lost sales, gap"]),
    "fewer updates after a small batch": ({"tuning.LEAST_NEWS": 1.0}, ["lost sales, gap"]),
    "the bonus for rare actions": (
        {"tuning.PULL": 0.0},
        ["lost sales, gap", "the tuning half, gap"],
    ),
    "averaging": ({"tuning.AVERAGED": 0.0}, ["polling, gap"]),
    "noise by state": (
        {"tuning.NOISE_RANGE": (1.0, 1.0)},
        ["polling, gap", "the tuning half, gap"],
    ),
    "events": ({"tuning.MOST_EVENTS": 1}, ["six classes, gap"]),
    "a falling rate with events": (
        {"tuning.EVENTS_RATE": (3e-3, 3e-3)},
        ["six classes, gap", "N-model, gap", "six classes at length, gap"],
    ),
    "the quadratic": ({"tuning.QUADRATIC_INPUTS": 0}, ["six classes, gap"]),
    "a spread window": (
        {"tuning.MEMORY": 1},
        ["six classes, gap", "N-model, gap", "six classes at length, gap"],
    ),
    "a finer solve for amounts": (
        {"tuning.FINER_DAMPING": 1.0, "tuning.FINER_ITERATIONS": 0},
        ["serial chain, gap"],
    ),
    "short rollouts for rows that run away": ({"tuning.LEASHED": -1.0}, ["oversized orders, gap"]),
    "axes with a gate": ({"tuning.FEW_ACTIONS": 256}, ["fleet of 8, gap"]),
    "the gate's bonus": ({"tuning.GATE_PULL": 0.0}, ["fleet of 8, gap", "dual sourcing, gap"]),
    "a long trace for momentum": (
        {"critics.network.regimes.Regimes.see_first": lambda *_: None},
        ["Acrobot, return"],
    ),
    "clipping outliers": (
        {"tuning.OUTLIER": math.inf},
        [
            "Pendulum, return",
            "Acrobot, return",
            "MountainCar, return",
            "Hopper, return",
            "dual sourcing, gap",
        ],
    ),
    "the reward for novelty": (
        {"critics.network.regimes.is_uninformed": lambda *_: False},
        ["MountainCar, return"],
    ),
    "optimism about endings": ({"tuning.HOPE": 0.0}, ["Ant, return"]),
}
CLOSE_CALLS = {  # these get six seeds, since three left them in doubt
    ("a spread window", "N-model, gap"),
    ("the gate's bonus", "dual sourcing, gap"),
    ("clipping outliers", "Hopper, return"),
}


def without(task: str, case: str | None, seed: int) -> float:
    with ExitStack() as patches:
        for name, value in SWITCHES[case][0].items() if case else ():
            patches.enter_context(patch(f"nbwpg_torch.{name}", value))
        return TASKS[task](seed)


def ablation(bench: Bench) -> None:
    rows = []
    for case, task in ((case, task) for case, (_, tasks) in SWITCHES.items() for task in tasks):
        seeds = 6 if (case, task) in CLOSE_CALLS else 3
        results = bench.by_seed([partial(without, task, off) for off in (None, case)], seeds)
        form = ".2f" if task.endswith("gap") else ",.0f"
        rows.append((case, task, seeds, *(spread(runs, form) for runs in results)))
    publish("ablation", ("special case", "tried on", "seeds", "with it", "without it"), rows)
