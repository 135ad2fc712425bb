"""Timings and memory. Nothing else should run on the machine meanwhile."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.baselines import continuing, train_peer
from benchmarks.finite import grid_rows
from benchmarks.harness import ROOT, Bench, publish
from nbwpg_torch import MDP, solve, train, write_mdp
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.problems.catalogue import PROBLEMS, queue

STEPS = 128_000
WIDE = """
from torch import nn
def Wide(inputs, outputs):
    layers = nn.Linear(inputs, 1000), nn.Linear(1000, 1000), nn.Linear(1000, outputs)
    return nn.Sequential(layers[0], nn.Tanh(), layers[1], nn.Tanh(), layers[2])
"""
# A child's peak memory starts from its parent's, so a small process stands between.
MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def timed(function: Callable[[], Any], repeats: int = 1) -> float:
    """The median time in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def command(*arguments: Any) -> tuple[float, float]:
    """The seconds and the peak megabytes of a fresh Python process."""
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
        output = subprocess.check_output(
            line, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}
        )
    seconds, megabytes = map(float, output.split())
    return seconds, megabytes


def speed(bench: Bench) -> None:
    _, trpo = train_peer("TRPO", continuing("B3"), STEPS, 0)
    train("B3", steps=100)  # loads the compiled kernels, as TRPO's time leaves out its imports
    with tempfile.TemporaryDirectory() as folder:
        mlp = timed(
            lambda: train("B3", policy="mlp", steps=STEPS, run_dir=tempfile.mkdtemp(dir=folder)), 3
        )
    in_grid = timed(lambda: grid_rows("B3", STEPS)) / 41**2
    pairs = [
        (command("-c", "import torch")[0], command(ROOT / "train.py", "--env", "B1")[0])
        for _ in range(5)
    ]
    bare, whole = np.median(pairs, axis=0)
    rows = [
        ("TRPO, 128,000 steps on B3", f"{trpo:.1f} s", ""),
        (
            "one `mlp` run of the same, with its curves",
            f"{mlp:.2f} s",
            f"{trpo / mlp:.0f} times faster",
        ),
        (
            "one sigmoid run within a full grid",
            f"{1000 * in_grid:.1f} ms",
            f"{trpo / in_grid:,.0f} times faster",
        ),
        ('`python -c "import torch"`', f"{bare:.2f} s", ""),
        ("`python train.py --env B1`", f"{whole:.2f} s", f"{whole / bare:.1f} times that"),
    ]
    publish("speed", ("what", "time", "ratio"), rows)


def solver(bench: Bench) -> None:
    from mdptoolbox.mdp import RelativeValueIteration

    def peer(chances: Any, mdp: MDP) -> Any:
        iteration = RelativeValueIteration(chances, mdp.expected_reward)
        iteration.run()
        return iteration.policy

    models = {name: PROBLEMS[name].build() for name in ("B3", "queue-completion", "access-control")}
    models |= {f"queue, {2 * n:,} states": queue(n - 1) for n in (21, 500, 2_500)}
    rows = []
    for name, mdp in models.items():
        matrices = [sparse.csr_matrix(mdp.transitions[action::2]) for action in range(2)]
        forms = [matrices] + [np.stack([m.toarray() for m in matrices])] * (len(mdp.states) <= 1000)
        repeats = 21 if len(mdp.states) < 100 else 1
        with warnings.catch_warnings(action="ignore"):
            theirs = min(timed(partial(peer, form, mdp), repeats) for form in forms)
            values = evaluate(mdp, np.eye(2)[None, list(peer(forms[-1], mdp))])
        best, ours = solve(mdp), timed(partial(solve, mdp), 21)
        optimal = np.allclose([values.gain[0], values.bias[0]], [best.gain, best.bias])
        rows.append(
            (name, f"{1000 * ours:.1f} ms", f"{1000 * theirs:,.1f} ms", "yes" if optimal else "no")
        )
    publish("solver", ("model", "`solve`", "pymdptoolbox", "is its policy bias-optimal?"), rows)


def scaling(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as folder:
        wide = Path(folder, "wide.py")
        wide.write_text(WIDE)
        files = {states: Path(folder, f"{states}.csv") for states in (500, 5_000, 10_000, 100_000)}
        for states, path in files.items():
            write_mdp(queue(states // 2 - 1), path)
        tangle, rng = Path(folder, "tangle.csv"), np.random.default_rng(0)
        moves = ((s, a, n) for s, a in np.ndindex(5_000, 2) for n in rng.integers(5_000, size=3))
        write_mdp(MDP.from_outcomes((*move, 1 / 3, rng.normal()) for move in moves), tangle)
        cases = {
            "`solve`, a queue of 10,000 states": ("solve", "--env", files[10_000], "--json"),
            "`solve`, a queue of 100,000 states": ("solve", "--env", files[100_000], "--json"),
            "`train`, a queue of 500 states": ("train", "--env", files[500]),
            "`train`, a queue of 5,000 states": ("train", "--env", files[5_000]),
            "`train`, 5,000 states linked at random": ("train", "--env", tangle),
            "`train`, B3, 2M steps": ("train", "--env", "B3", "--steps", 2_000_000),
            "`train`, B3, 20M steps": ("train", "--env", "B3", "--steps", 20_000_000),
            "`sweep`, B3, 100 seeds": ("sweep", "--env", "B3", "--seeds", 100, "--out", "out"),
            "`sweep`, B3, 1,000 seeds": ("sweep", "--env", "B3", "--seeds", 1_000, "--out", "out"),
            "`train`, B3, 1M parameters": ("train", "--env", "B3", "--policy", f"{wide}:Wide"),
        }
        measured = {label: command("-m", "nbwpg_torch", *line) for label, line in cases.items()}
    rows = [
        (label, f"{time:.1f} s", f"{memory:,.0f} MB") for label, (time, memory) in measured.items()
    ]
    publish("scaling", ("command", "time", "peak memory"), rows)
