"""Playing a saved policy's most likely action on fresh rollouts."""

import math
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.mdp.model import MDP, Floats
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.rollouts.player import Player
from nbwpg_torch.rollouts.simulator import Simulator
from nbwpg_torch.rollouts.task import Task
from nbwpg_torch.store.agent import load_policy
from nbwpg_torch.store.folder import Folder

_UNLIMITED_STEPS = 1000  # where the environment sets no time limit


def play(run: Path, episodes: int, seed: int, max_steps: int | None) -> dict[str, Any]:
    if episodes < 1 or seed < 0 or (max_steps is not None and max_steps < 1):
        raise InputError("--episodes and --max-steps must be at least 1, and --seed at least 0.")
    task, agent = Folder(run, "run").task(), load_policy(run)
    exact = None
    with torch_settings(1):
        if task.make:
            returns, lengths = play_episodes(task, agent, episodes, seed, max_steps)
        else:
            mdp = task.require_model("Simulation")
            policy = np.eye(len(mdp.actions))[[agent.act(s) for s in range(len(mdp.states))]]
            returns, lengths = _simulate(mdp, policy, episodes, seed, max_steps or _UNLIMITED_STEPS)
            values = evaluate(mdp, policy[None])
            exact = {"gain": float(values.gain[0]), "bias": float(values.bias[0])}
    return {
        "episodes": episodes,
        "mean_return": float(returns.mean()),
        "standard_error": float(returns.std(ddof=1) / episodes**0.5) if episodes > 1 else None,
        "mean_length": float(lengths.mean()),
        "mean_reward": float(returns.sum() / lengths.sum()),
        "exact": exact,
    }


def play_episodes(
    task: Task, agent: Any, episodes: int, seed: int, max_steps: int | None = None
) -> tuple[Floats, Floats]:
    """The return and the length of each episode. `agent` has the method `act` of an Agent."""
    assert task.make
    totals = np.zeros((2, episodes))
    with closing(task.make()) as env:
        player = Player(env, seed, lambda *seen: seen, restart=False)
        limit = max_steps or (math.inf if player.has_time_limit else _UNLIMITED_STEPS)
        for episode in range(episodes):
            while not totals[1, episode] or player.age:
                totals[:, episode] += player.step(agent.act(*player.observation), limit).reward, 1
    return totals[0], totals[1]


def _simulate(
    mdp: MDP, policy: Floats, episodes: int, seed: int, steps: int
) -> tuple[Floats, Floats]:
    simulator, horizon = Simulator(mdp, [seed]), np.array([steps])
    rollouts = (simulator.collect(policy[None, None], steps, horizon) for _ in range(episodes))
    return np.array([rollout.reward.sum() for rollout in rollouts]), np.full(episodes, float(steps))
