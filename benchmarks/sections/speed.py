"""Timings and memory. Nothing else should run on the machine meanwhile."""

import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from torch import nn

from benchmarks import plain
from benchmarks.baselines import train_peer
from benchmarks.harness import Bench, publish, python, spread
from benchmarks.internals import train_grid
from benchmarks.problems.slow import Slow, SlowQueue
from benchmarks.sections.finite import FIRST_SEED
from nbwpg_torch import MDP, train, write_mdp
from nbwpg_torch.problems.catalogue import queue

STEPS, LEARNER_STEPS = 128_000, 300_000  # of the sections `speed` and `learner`
SLOW = {"table": SlowQueue, "network": Slow}  # by the critic that each gets
WORKER_CASES = ("table", 200_000), ("network", 400_000), ("network", 1_200_000)
PLAIN = """
from benchmarks.plain import LostSales
from nbwpg_torch import train
train(lambda: LostSales(4, 9, box=True), steps=20_000_000, run_dir="run")
"""
FIRST_RUN = """
import time
from nbwpg_torch import train
began = time.perf_counter()
train("B3", policy="mlp", steps={steps})
print(time.perf_counter() - began)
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
        output = python("-c", MEASURE, sys.executable, *arguments, cwd=folder)
    seconds, megabytes = map(float, output.split())
    return seconds, megabytes


def speed(bench: Bench) -> None:
    make = partial(gymnasium.make, "nbwpg/B3-v0", max_episode_steps=100)
    peers = {copies: STEPS * train_peer("TRPO", make, copies, STEPS, 0)[1] for copies in (8, 64)}
    train("B3", steps=100)  # loads the compiled kernels, as TRPO's time leaves out its imports
    with tempfile.TemporaryDirectory() as folder:
        settings: dict[str, Any] = {"policy": "mlp", "steps": STEPS}
        mlp = timed(lambda: train("B3", run_dir=tempfile.mkdtemp(dir=folder), **settings), 3)
        first = float(python("-c", FIRST_RUN.format(steps=STEPS), NUMBA_CACHE_DIR=folder))
    in_grid = timed(partial(train_grid, "B3", FIRST_SEED, STEPS)) / 41**2
    ours = {
        "ours with `mlp`, through the same Gymnasium environment": timed(
            partial(train, partial(gymnasium.make, "nbwpg/B3-v0"), **settings), 3
        ),
        "the same on the compiled simulator, with its curves": mlp,
        "the same as the first run after installing, which compiles": first,
        "one sigmoid run within a full grid": in_grid,
    }
    rows = [(f"TRPO on {copies} copies", f"{time:.1f} s", "") for copies, time in peers.items()]
    rows += [
        (label, f"{time:.2g} s", f"{min(peers.values()) / time:,.0f}")
        for label, time in ours.items()
    ]
    publish("speed", ("128,000 steps on B3", "time", "times as fast as the quicker TRPO"), rows)


def scaling(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = {states: Path(folder, f"{states}.csv") for states in (5_000, 100_000)}
        for states, path in files.items():
            write_mdp(queue(states // 2 - 1), path)
        lattice = "--env", "criss-cross", "--env-kwargs", "cap=20", "--critic", "table"
        tangle, rng = Path(folder, "tangle.csv"), np.random.default_rng(0)
        moves = ((s, a, n) for s, a in np.ndindex(5_000, 2) for n in rng.integers(5_000, size=3))
        write_mdp(MDP.from_outcomes((*move, 1 / 3, rng.normal()) for move in moves), tangle)
        cases = {
            "`train`, B1": ("train", "--env", "B1"),
            "`solve`, a queue of 100,000 states": ("solve", "--env", files[100_000], "--json"),
            "`train`, a queue of 5,000 states": ("train", "--env", files[5_000]),
            "`train`, a table on a lattice of 9,261 states": ("train", *lattice),
            "`train`, 5,000 states linked at random": ("train", "--env", tangle),
            "`train`, B3, 20M steps": ("train", "--env", "B3", "--steps", 20_000_000),
            "`sweep`, B3, 1,000 seeds": ("sweep", "--env", "B3", "--seeds", 1_000, "--out", "out"),
        }
        measured = {"only importing torch": command("-c", "import torch")}
        measured |= {label: command("-m", "nbwpg_torch", *line) for label, line in cases.items()}
        measured["`train`, lost sales in plain Python, 20M steps"] = command("-c", PLAIN)
    rows = [
        (label, f"{time:.1f} s", f"{memory:,.0f} MB") for label, (time, memory) in measured.items()
    ]
    publish("scaling", ("command", "time", "peak memory"), rows)


class FineOrders(plain.LostSales):
    """The same shop, with its 16 order sizes spread over more actions."""

    def __init__(self, actions: int) -> None:
        super().__init__(4, 9, True)
        self.action_space, self.unit = Discrete(actions), 15 / (actions - 1)

    def move(self, order):
        return super().move(round(int(order) * self.unit))


def own_module(norm: bool) -> nn.Module:
    """Of the built-in network's size. With a norm it is no plain perceptron, and needs autograd."""
    first = [nn.Linear(4, 64), *[nn.LayerNorm(64)] * norm, nn.Tanh()]
    return nn.Sequential(*first, nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 16))


LEARNER_CASES = {
    "16 actions": (16, None),
    "201 actions": (201, None),
    "your own perceptron": (16, partial(own_module, False)),
    "the same with a `LayerNorm`": (16, partial(own_module, True)),
}


def seconds_of_each(seed: int) -> list[float]:
    """One after the other in one process, so that the machine's speed affects all alike."""
    train(partial(FineOrders, 16), steps=5_000)  # so that nothing is left to load
    seconds = []
    for actions, build in LEARNER_CASES.values():
        began = time.process_time()
        train(
            partial(FineOrders, actions), policy=build and build(), steps=LEARNER_STEPS, seed=seed
        )
        seconds.append(time.process_time() - began)
    return seconds


def learner(bench: Bench) -> None:
    (runs,) = bench.by_seed([partial(seconds_of_each)])
    rows = [
        (
            name,
            f"{statistics.median(run[k] for run in runs):.0f} s",
            spread([run[k] / run[0] for run in runs], ".2f"),
        )
        for k, name in enumerate(LEARNER_CASES)
    ]
    publish("learner", ("case", "CPU time", "relative time"), rows)


def wall_time(critic: str, steps: int, count: int) -> float:
    return timed(partial(train, SLOW[critic], steps=steps, workers=count))


def workers(bench: Bench) -> None:
    rows, alone = [], replace(bench, workers=1)
    for critic, steps in WORKER_CASES:
        one, two = alone.run([partial(wall_time, critic, steps, count) for count in (1, 2)])
        rows.append((critic, f"{steps:,}", f"{one:.0f} s", f"{two:.0f} s", f"{two / one:.2f}"))
    publish("workers", ("critic", "steps", "one worker", "two workers", "relative time"), rows)
