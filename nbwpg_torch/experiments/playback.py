"""Playing a saved policy's most likely action on fresh rollouts."""

from contextlib import closing
from typing import Any

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.problems.models import Policy
from nbwpg_torch.rollouts.samplers import open_fleet
from nbwpg_torch.rollouts.task import Task
from nbwpg_torch.rollouts.together import Behaviour, FleetSampler
from nbwpg_torch.store.agent import Agent, agent_of
from nbwpg_torch.store.folder import Folder
from nbwpg_torch.training.assessment import NEVER, Estimate, estimate

_UNLIMITED_STEPS = 1000  # where the environment sets no time limit
_COPIES = 32
_MOST_DOUBLINGS = 5  # of rollouts whose rewards are still drifting


def play(folder: Folder, episodes: int, seed: int, max_steps: int | None) -> dict[str, Any]:
    if episodes < 1 or seed < 0 or (max_steps is not None and max_steps < 1):
        raise InputError("--episodes and --max-steps must be at least 1, and --seed at least 0.")
    task, agent = folder.task(), agent_of(folder)
    with torch_settings(1):
        returns, lengths, ended = play_episodes(task, acting(agent), episodes, seed, max_steps)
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
            found = long_run(task, acting(agent), int(lengths.sum()), seed)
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


def acting(agent: Agent) -> Behaviour:
    return lambda seen, available, _: (agent.choose(seen, available), np.zeros(len(seen)))


def acting_on_states(agent: Agent) -> Policy:
    """In the environment's own numbers, for a simulator that has no masks."""
    spaces = agent.spaces

    def policy(states: Any) -> Any:
        offered = np.ones((len(states), spaces.action_count), bool)
        chosen = agent.choose(spaces.observe(states), offered)
        return np.reshape(spaces.decode(chosen), (len(states), -1))

    return policy


def play_episodes(
    task: Task, act: Behaviour, episodes: int, seed: int, max_steps: int | None = None
) -> tuple[Floats, Floats, bool]:
    """The return and the length of each episode, and whether any terminated.

    Each copy plays a fixed number. Taking the first to finish would favour the short ones.
    """
    rules = task.rules._replace(on_terminal=task.rules.on_terminal.replace("restart", "absorb"))
    fleet = open_fleet(task, min(episodes, _COPIES))
    with closing(FleetSampler(fleet, task.spaces, rules, seed)) as sampler:
        limit = np.array([max_steps or fleet.time_limit or _UNLIMITED_STEPS])
        quota = (episodes + np.arange(fleet.size)) // fleet.size
        totals, finished = np.zeros((fleet.size, 2)), []
        while quota.any():
            copies = np.flatnonzero(~fleet.waiting)
            if not copies.size:  # every copy's next step is a reset
                sampler.restart()
                continue
            step = sampler.step(act, limit).take(copies)
            totals[copies] += np.c_[step.reward, np.ones(len(copies))]
            over = copies[step.absorbed | step.cut]
            finished += totals[over[quota[over] > 0]].tolist()
            quota[over], totals[over] = np.maximum(quota[over] - 1, 0), 0.0
        returns, lengths = np.transpose(finished)
        return returns, lengths, bool(sampler.episodes.terminated)


def long_run(task: Task, act: Behaviour, steps: int, seed: int) -> Estimate:
    """From at least that many steps, in a few long rollouts, so that little goes on warming up."""
    with closing(
        FleetSampler(open_fleet(task, _COPIES // 2), task.spaces, task.rules, seed + 1)
    ) as sampler:
        played = sampler.collect(act, max(steps, _UNLIMITED_STEPS * sampler.copies), NEVER)
        found = estimate(played)
        for doubling in range(_MOST_DOUBLINGS):
            if not found.drifting or sampler.episodes.ended:
                break
            found = estimate(
                played, carried=sampler.collect(act, len(played.reward) << doubling + 1, NEVER)
            )
        return found
