"""What the short rule of `nbwpg explain` costs, exactly, beside the policy that it imitates."""

import runpy
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.operations import exact_cost, policy_of
from nbwpg_torch import load_policy, train
from nbwpg_torch.problems.operations import OPERATIONS
from nbwpg_torch.runs.analysis.explanation import explain
from nbwpg_torch.runs.store.folder import Folder

NAMES = "lost-sales", "criss-cross", "dual-sourcing"


def explained(name: str, seed: int) -> dict[str, float]:
    problem = OPERATIONS[name][0]()
    with tempfile.TemporaryDirectory() as folder:
        train(name, seed=seed, run_dir=folder)
        found = explain(Folder(Path(folder), "run"), 16, 10_000, seed, None)
        rule, policy = runpy.run_path(found["file"])["rule"], policy_of(load_policy(folder))

    def short(states: np.ndarray) -> np.ndarray:
        return np.reshape([rule(state) for state in states], (len(states), -1))

    costs = {"policy": exact_cost(problem, policy), "rule": exact_cost(problem, short)}
    gaps = {key: 100 * max(cost / problem.optimal_cost - 1, 0) for key, cost in costs.items()}
    return gaps | {"leaves": found["leaves"]}


def short_rules(bench: Bench) -> None:
    forms = {"leaves": ".0f", "rule": ".2f", "policy": ".2f"}
    results = bench.by_seed([partial(explained, name) for name in NAMES])
    rows = [
        (name, *(spread([run[key] for run in runs], form) for key, form in forms.items()))
        for name, runs in zip(NAMES, results, strict=True)
    ]
    publish("short-rules", ("problem", "leaves", "the short rule's gap, %", "the policy's"), rows)
