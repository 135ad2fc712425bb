"""CartPole, Acrobot and Pendulum, beside PPO, TRPO and our own gain phase."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.wrappers import RecordEpisodeStatistics
from matplotlib.figure import Figure

from benchmarks.baselines import train_peer
from benchmarks.harness import IMAGES, Bench, publish
from nbwpg_torch.experiments.playback import play_episodes
from nbwpg_torch.experiments.run import Run
from nbwpg_torch.rollouts.task import open_task
from nbwpg_torch.training.config import Config

TASKS = ("CartPole-v1", "Acrobot-v1", "Pendulum-v1")
SHORT, LONG = 100_000, 300_000
FIRST_SEED = 200  # the defaults were chosen on lower seeds
EPISODES = 200


def mean_return(name: str, act: Callable[..., Any]) -> float:
    """As `nbwpg evaluate --episodes 200` measures it."""
    returns, _ = play_episodes(open_task(Config(env=name)), SimpleNamespace(act=act), EPISODES, 0)
    return float(returns.mean())


def finish(run: Run) -> dict[str, Any]:
    trainer, curve = run.trainer, []
    result = run.finish(
        lambda _: curve.extend((trainer.env_steps, r) for r in trainer.sampler.episode_returns())
    )
    final = mean_return(trainer.task.name, result.act)
    return {"return": final, "seconds": run.seconds, "curve": curve}


def ours(name: str, steps: int, seed: int, objective: str = "barrier") -> dict[str, Any]:
    config = Config(env=name, steps=steps, seed=seed, objective=objective)
    return finish(Run(open_task(config), config))


def peer(name: str, steps: int, seed: int, algorithm: str) -> dict[str, Any]:
    env = RecordEpisodeStatistics(gymnasium.make(name), buffer_length=steps)
    model, seconds = train_peer(algorithm, env, steps, seed)
    curve = list(
        zip(np.cumsum(env.length_queue).tolist(), map(float, env.return_queue), strict=True)
    )
    final = mean_return(name, lambda seen, _: model.predict(seen, deterministic=True)[0])
    return {"return": final, "seconds": seconds, "curve": curve}


METHODS = [  # label, steps, seeds, function, its settings
    ("ours", LONG, 5, ours, {}),
    ("ours", SHORT, 3, ours, {}),
    ("our gain phase alone", SHORT, 2, ours, {"objective": "gain"}),
    ("TRPO", SHORT, 2, peer, {"algorithm": "TRPO"}),
    ("PPO", SHORT, 2, peer, {"algorithm": "PPO"}),
]


def returns_cell(runs: list[dict[str, Any]]) -> str:
    low, median, high = np.quantile([run["return"] for run in runs], [0, 0.5, 1])
    return f"{median:.1f} ({low:.0f} to {high:.0f})"


def control(bench: Bench) -> None:
    figure, rows = Figure(figsize=(10, 3.4), layout="constrained"), []
    panels = dict(zip(TASKS, figure.subplots(1, len(TASKS)), strict=True))
    for label, steps, seeds, function, settings in METHODS:
        chosen = range(FIRST_SEED, FIRST_SEED + seeds)
        results = bench.run(
            [partial(function, n, steps, s, **settings) for n in TASKS for s in chosen]
        )
        by_task = {name: results[i * seeds : (i + 1) * seeds] for i, name in enumerate(TASKS)}
        slowest = max(run["seconds"] for run in results)
        rows.append(
            (label, f"{steps:,}", seeds, *map(returns_cell, by_task.values()), f"{slowest:.0f} s")
        )
        for name, runs in by_task.items():
            if steps == SHORT:
                _draw(panels[name], label, runs)
                panels[name].set(title=name, xlabel="environment steps, thousands")
    panels[TASKS[0]].set_ylabel("return while training")
    figure.legend(
        *panels[TASKS[0]].get_legend_handles_labels(), loc="outside lower center", ncols=4
    )
    figure.savefig(IMAGES / "control.png", dpi=90)
    publish("control", ("method", "steps", "seeds", *TASKS, "slowest run"), rows)


def _draw(axes: Any, label: str, runs: list[dict[str, Any]]) -> None:
    """The median over seeds, and their range, of the mean return in each 5,000 steps."""
    edges, curves = np.arange(0, SHORT + 1, 5_000), []
    for run in runs:
        steps, returns = np.transpose(run["curve"])
        curves.append(
            np.histogram(steps, edges, weights=returns)[0] / np.histogram(steps, edges)[0]
        )
    low, median, high = np.quantile(curves, [0, 0.5, 1], axis=0)
    axes.plot(edges[1:] / 1000, median, label=label)
    axes.fill_between(edges[1:] / 1000, low, high, alpha=0.2, linewidth=0)
