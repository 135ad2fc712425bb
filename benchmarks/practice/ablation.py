"""What each special case of the network learner earns, by switching it off where it acts."""

import math
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.control import ours
from benchmarks.learning.operations import PLAIN, plain_run, trained
from benchmarks.practice.larger import paired_gap
from benchmarks.problems.families import FAMILIES
from benchmarks.problems.larger import Fleet, Items, Reentrant, SerialChain
from nbwpg_torch.training.config import Config


def gap(make: Any, steps: int, seed: int, **settings: Any) -> float:
    policy, _ = trained(Config(steps=steps, seed=seed, **settings), make)
    return 100 * paired_gap(make(), policy, 0.3)


def exact_gap(name: str, steps: int, seed: int) -> float:
    return 100 * (plain_run(name, True, seed, steps)["cost"] / PLAIN[name][0].optimal_cost - 1)


def earned(name: str, steps: int, seed: int) -> float:
    return ours(name, steps, 30, seed)["return"]


TASKS = {
    "lost sales, gap": partial(exact_gap, "lost sales, lead 4, penalty 9", 300_000),
    "polling, gap": partial(gap, partial(FAMILIES["polling"], 0), 300_000),
    "six classes, gap": partial(gap, Reentrant, 1_000_000),
    "serial chain, gap": partial(gap, SerialChain, 500_000),
    "items, gap": partial(gap, partial(Items, 10, True), 100_000, policy="rows"),
    "fleet of 8, gap": partial(gap, partial(Fleet, 8), 300_000),
    "Acrobot, return": partial(earned, "Acrobot-v1", 100_000),
    "Pendulum, return": partial(earned, "Pendulum-v1", 50_000),
    "MountainCar, return": partial(earned, "MountainCar-v0", 100_000),
    "Ant, return": partial(earned, "Ant-v5", 200_000),
}
# The task on which each is tried, and what stands in for it.
SWITCHES: dict[str, tuple[str, dict[str, Any]]] = {
    "twins": ("lost sales, gap", {"critics.network.critic.NetworkCritic.twins": lambda _: 1}),
    "fewer updates after a small batch": ("lost sales, gap", {"tuning.LEAST_NEWS": 1.0}),
    "the bonus for rare actions": ("lost sales, gap", {"tuning.PULL": 0.0}),
    "averaging": ("polling, gap", {"tuning.AVERAGED": 0.0}),
    "noise by state": ("polling, gap", {"tuning.NOISE_RANGE": (1.0, 1.0)}),
    "events": ("six classes, gap", {"tuning.MOST_EVENTS": 1}),
    "a falling rate with events": ("six classes, gap", {"tuning.EVENTS_RATE": (3e-3, 3e-3)}),
    "the quadratic": ("six classes, gap", {"tuning.QUADRATIC_INPUTS": 0}),
    "a spread window": ("six classes, gap", {"tuning.MEMORY": 1}),
    "a finer solve for amounts": (
        "serial chain, gap",
        {"tuning.FINER_DAMPING": 1.0, "tuning.FINER_ITERATIONS": 0},
    ),
    "short rollouts for rows that run away": ("items, gap", {"tuning.LEASHED": -1.0}),
    "axes with a gate": ("fleet of 8, gap", {"tuning.FEW_ACTIONS": 256}),
    "the gate's bonus": ("fleet of 8, gap", {"tuning.GATE_PULL": 0.0}),
    "a long trace for momentum": (
        "Acrobot, return",
        {"critics.network.regimes.Regimes.see_first": lambda *_: None},
    ),
    "clipping outliers": ("Pendulum, return", {"tuning.OUTLIER": math.inf}),
    "the reward for novelty": (
        "MountainCar, return",
        {"critics.network.regimes.is_uninformed": lambda *_: False},
    ),
    "optimism about endings": ("Ant, return", {"tuning.HOPE": 0.0}),
}


def without(task: str, case: str | None, seed: int) -> float:
    with ExitStack() as patches:
        for name, value in SWITCHES[case][1].items() if case else ():
            patches.enter_context(patch(f"nbwpg_torch.{name}", value))
        return TASKS[task](seed)


def ablation(bench: Bench) -> None:
    rows = []
    for case, (task, _) in SWITCHES.items():
        results = bench.by_seed([partial(without, task, off) for off in (None, case)])
        form = ".2f" if task.endswith("gap") else ",.0f"
        rows.append((case, task, *(spread(runs, form) for runs in results)))
    publish("ablation", ("special case", "tried on", "with it", "without it"), rows)
