"""Playing a saved policy's most likely action on fresh rollouts."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from nbwpg_torch.assessment.estimate import Estimate, estimate
from nbwpg_torch.envs.task import Task
from nbwpg_torch.errors import InputError
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.rollouts.collector import NEVER, Behaviour, Collector
from nbwpg_torch.store.folder import Folder
from nbwpg_torch.store.loading import agent_of

_UNLIMITED_STEPS = 1000  # where the environment sets no time limit
_COPIES = 32
_MOST_DOUBLINGS = 5  # of rollouts whose rewards are still drifting


def play(folder: Folder, episodes: int, seed: int, max_steps: int | None) -> dict[str, Any]:
    if episodes < 1 or seed < 0 or (max_steps is not None and max_steps < 1):
        raise InputError("--episodes and --max-steps must be at least 1, and --seed at least 0.")
    task, agent = folder.task(), agent_of(folder)
    copies = min(folder.config.copies or _COPIES, _COPIES)
    with torch_settings(1):
        returns, lengths, ended = play_episodes(
            task, agent.behaviour, episodes, seed, max_steps, copies
        )
        report: dict[str, Any] = {
            "episodes": episodes,
            "mean_return": float(returns.mean()),
            "standard_error": float(returns.std(ddof=1) / episodes**0.5) if episodes > 1 else None,
            "mean_length": float(lengths.mean()),
            "mean_reward": float(returns.sum() / lengths.sum()),
            **dict.fromkeys(("gain", "gain_interval", "exact")),
            "is_cost": task.is_cost,
        }
        if not ended or task.rules.on_terminal == "restart":
            found = long_run(task, agent.behaviour, int(lengths.sum()), seed, copies)
            report["gain"] = found.gain
            report["gain_interval"] = [
                found.gain - found.gain_margin,
                found.gain + found.gain_margin,
            ]
        if task.is_model:
            mdp = task.require_model("Simulation")
            values = evaluate(mdp, np.eye(len(mdp.actions))[None, agent.table()])
            report["exact"] = {"gain": float(values.gain[0]), "bias": float(values.bias[0])}
    return report


def play_episodes(
    task: Task,
    act: Behaviour,
    episodes: int,
    seed: int,
    max_steps: int | None,
    copies: int = _COPIES,
) -> tuple[Floats, Floats, bool]:
    """The return and the length of each episode, and whether any terminated.

    Each copy plays a fixed number of them. Taking the first to finish would favour the short ones.
    """
    rules = task.rules._replace(on_terminal=task.rules.on_terminal.replace("restart", "absorb"))
    with closing(replace(task, rules=rules).open(min(episodes, copies))) as envs:
        collector, limit = Collector(envs, seed), max_steps or envs.time_limit or _UNLIMITED_STEPS
        horizon = np.array([limit]) if envs.resets_alone else NEVER
        quota = (episodes + np.arange(envs.size)) // envs.size
        totals = np.zeros(envs.size)
        finished: list[tuple[float, int, bool]] = []
        while quota.any():
            # A copy that cannot be reset alone plays on past the limit, but uncounted.
            counts = ~envs.waiting & (collector.age < limit) & (quota > 0)
            if not (counts | (envs.waiting & (quota > 0))).any():
                collector.restart()
                continue
            step = collector.step(act, horizon)
            totals += step.reward * counts
            over = counts & (step.absorbed | step.cut | (step.age + 1 == limit))
            finished += zip(totals[over], step.age[over] + 1, step.absorbed[over], strict=True)
            quota, totals = quota - over, totals * ~over
    returns, lengths, terminated = np.array(finished).T
    return returns, lengths, bool(terminated.any())


def long_run(task: Task, act: Behaviour, steps: int, seed: int, copies: int) -> Estimate:
    """From at least that many steps, in a few long rollouts, so that little goes on warming up."""
    with closing(Collector(task.open(min(copies, _COPIES // 2)), seed + 1)) as sampler:
        played = sampler.collect(act, max(steps, _UNLIMITED_STEPS * sampler.copies), NEVER)
        found = estimate(played)
        for doubling in range(_MOST_DOUBLINGS):
            if not found.drifting or sampler.episodes.ended:
                break
            found = estimate(
                played, carried=sampler.collect(act, len(played.reward) << doubling + 1, NEVER)
            )
        return found
