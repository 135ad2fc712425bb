"""The exact solver beside mdpsolver and Storm. Nothing else should run meanwhile."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import Bench, publish
from benchmarks.sections.speed import command
from nbwpg_torch import MDP, solve
from nbwpg_torch.mdp.exact.blackwell import blackwell_discount
from nbwpg_torch.mdp.exact.solver import optimal_series
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import CrissCross, LostSales


def cpu_seconds(function: Callable[[], Any]) -> tuple[float, Any]:
    began, result = time.process_time(), function()
    return time.process_time() - began, result


def choices(mdp: MDP) -> list[list[tuple[float, list[int], list[float]]]]:
    """For each action of each state: the reward, the next states and their probabilities."""
    table = mdp.transitions
    rows = [
        (table.indices[a:b].tolist(), table.data[a:b].tolist()) for a, b in pairwise(table.indptr)
    ]
    rewards, width = mdp.expected_reward.ravel().tolist(), len(mdp.actions)
    states = (range(first, first + width) for first in range(0, len(rows), width))
    return [[(rewards[pair], *rows[pair]) for pair in pairs if rows[pair][0]] for pairs in states]


def by_mdpsolver(mdp: MDP) -> tuple[float, float]:
    """The times to load the model, and to solve it under the quickest of several settings."""
    import mdpsolver

    def under(settings: dict[str, Any]) -> tuple[float, float]:
        began = time.process_time()
        listed = choices(mdp)
        rewards, columns, chances = ([[a[k] for a in state] for state in listed] for k in range(3))
        model = mdpsolver.model()
        model.mdp(rewards=rewards, tranMatProbs=chances, tranMatColumns=columns)
        loading = time.process_time() - began
        run = partial(model.solve, criterion="average", parallel=False, **settings)
        return loading, cpu_seconds(run)[0]

    settings = [{"algorithm": "vi"}, *({"parIterLim": most} for most in (10, 100, 1000))]
    return min(map(under, settings), key=lambda times: times[1])


def by_storm(mdp: MDP) -> tuple[float, float, float]:
    """The same two times, and the gain."""
    import stormpy

    began = time.process_time()
    lines = [
        "@type: MDP",
        "@parameters",
        "",
        "@reward_models",
        "cost",
        "@nr_states",
        str(len(mdp.states)),
    ]
    lines += ["@nr_choices", str(mdp.available.sum()), "@model"]
    for state, actions in enumerate(choices(mdp)):
        lines.append(f"state {state} [0]" + " init" * bool(mdp.start[state]))
        for number, (reward, following, chances) in enumerate(actions):
            lines.append(f"\taction {number} [{0 - reward}]")
            lines += [
                f"\t\t{target} : {chance}"
                for target, chance in zip(following, chances, strict=True)
            ]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.drn").write_text("\n".join(lines) + "\n")
        model = stormpy.build_model_from_drn(Path(folder, "model.drn"))
    loading = time.process_time() - began
    question = stormpy.parse_property("Rmin=? [LRA]")
    seconds, result = cpu_seconds(
        partial(stormpy.model_checking, model, question, extract_scheduler=True)
    )
    return loading, seconds, -float(result[int(mdp.start.argmax())])


def solver(bench: Bench) -> None:
    solve(model_of(CrissCross(cap=10)))  # so that no time below includes an import
    rows = []
    for label, problem in [
        ("criss-cross", CrissCross(cap=20)),
        ("criss-cross", CrissCross(cap=30)),
        ("lost sales, lead 3, penalty 9", LostSales(3, 9)),
    ]:
        trials = []
        for _ in range(3):
            building, mdp = cpu_seconds(partial(model_of, problem))
            (ours, solution), (*storm, gain) = cpu_seconds(partial(solve, mdp)), by_storm(mdp)
            assert abs(gain / solution.gain - 1) < 1e-4
            search, _ = cpu_seconds(partial(blackwell_discount, optimal_series(mdp)))
            trials.append((building, ours, *by_mdpsolver(mdp), *storm, search))
        rows.append((label, f"{len(mdp.states):,}", *(f"{x:.3f} s" for x in np.median(trials, 0))))
    peers = (f"{peer}: {part}" for peer in ("mdpsolver", "Storm") for part in ("load", "solve"))
    headers = "model", "states", "building it", "`solve`", *peers, "Blackwell discount"
    publish("solver", headers, rows)

    rows = []
    for cap in (16, 36, 79):
        seconds, _ = cpu_seconds(partial(solve, model_of(CrissCross(cap=cap))))
        line = "solve", "--env", "criss-cross", "--env-kwargs", f"cap={cap}", "--json"
        whole, megabytes = command("-m", "nbwpg_torch", *line)
        rows.append(
            (f"{(cap + 1) ** 3:,}", f"{seconds:.2f} s", f"{whole:.1f} s", f"{megabytes:,.0f} MB")
        )
    publish("lattice", ("states", "`solve`", "the whole command", "its peak memory"), rows)
