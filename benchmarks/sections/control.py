"""Classic control, sparse rewards and MuJoCo."""

import tempfile
import time
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from matplotlib.figure import Figure

from benchmarks.baselines import likeliest, train_peer
from benchmarks.costing import mean_return
from benchmarks.harness import IMAGES, Bench, publish, spread
from benchmarks.internals import curve
from nbwpg_torch import train

SHORT, LONG, DEEP = 100_000, 300_000, 1_000_000
CLASSIC = [
    (name, steps)
    for name in ("CartPole-v1", "Acrobot-v1", "Pendulum-v1")
    for steps in (SHORT, LONG)
]
CLASSIC += [("MountainCar-v0", LONG), ("MountainCarContinuous-v0", LONG)]
MUJOCO = [
    ("Swimmer-v5", LONG),
    ("HalfCheetah-v5", DEEP),
    ("Hopper-v5", DEEP),
]


class Timed(gymnasium.Wrapper):
    """Adds up the CPU time that all its copies spend in the simulator."""

    seconds = 0.0

    def step(self, action: Any) -> Any:
        began, outcome = time.process_time(), self.env.step(action)
        Timed.seconds += time.process_time() - began
        return outcome


def ours(name: str, steps: int, episodes: int, seed: int, drawn: bool = False) -> dict[str, Any]:
    """A run whose curve is to be `drawn` needs a folder, so its time includes its checkpoints."""
    with tempfile.TemporaryDirectory() as folder:
        Timed.seconds, began = 0.0, time.process_time()
        settings = {"steps": steps, "seed": seed, "run_dir": folder if drawn else None}
        result = train(lambda: Timed(gymnasium.make(name)), **settings)
        taken = {"simulator": Timed.seconds, "learner": time.process_time() - began - Timed.seconds}
        returns = curve(result.run_dir, "rollouts/episode_return") if drawn else None
    earned = mean_return(gymnasium.make(name), result.act, episodes)
    return {"return": earned, **taken, "curve": returns}


def trpo(name: str, steps: int, episodes: int, seed: int) -> dict[str, Any]:
    Timed.seconds = 0.0
    model, pace = train_peer("TRPO", lambda: Timed(gymnasium.make(name)), 8, steps, seed)
    taken = {"simulator": Timed.seconds, "learner": pace * steps - Timed.seconds}
    earned = mean_return(gymnasium.make(name), partial(likeliest, model), episodes)
    return {"return": earned, **taken}


def control(bench: Bench) -> None:
    results = bench.by_seed([partial(ours, *case, 200) for case in CLASSIC])
    rows = [_row(*case, runs, ".1f") for case, runs in zip(CLASSIC, results, strict=True)]
    publish("control", _HEADERS, rows)


def mujoco(bench: Bench) -> None:
    results = bench.by_seed([partial(ours, *case, 20, drawn=True) for case in MUJOCO])
    figure, rows = Figure(figsize=(11, 2.9), layout="constrained"), []
    for axes, (name, steps), runs in zip(
        figure.subplots(1, len(MUJOCO)), MUJOCO, results, strict=True
    ):
        rows.append(_row(name, steps, runs, ",.0f"))
        edges = np.linspace(0, steps, 16)
        for run in runs:
            when, returns = np.transpose(run["curve"])
            total, count = (np.histogram(when, edges, weights=w)[0] for w in (returns, None))
            axes.plot(edges[1:][count > 0] / 1000, total[count > 0] / count[count > 0], color="C0")
        axes.set(title=name, xlabel="environment steps, thousands")
    figure.axes[0].set_ylabel("return while training")
    figure.savefig(IMAGES / "mujoco.png", dpi=90)
    publish("mujoco", _HEADERS, rows)


def mujoco_peer(bench: Bench) -> None:
    (runs,) = bench.by_seed([partial(trpo, "HalfCheetah-v5", DEEP, 20)])
    publish("mujoco-peer", _HEADERS, [_row("HalfCheetah-v5, TRPO", DEEP, runs, ",.0f")])


_HEADERS = "task", "steps", "return", "CPU: learner", "CPU: simulator"


def _row(name: str, steps: int, runs: list[dict[str, Any]], form: str) -> tuple[str, ...]:
    times = (f"{np.median([run[part] for run in runs]):.0f} s" for part in ("learner", "simulator"))
    return name, f"{steps:,}", spread([run["return"] for run in runs], form), *times
