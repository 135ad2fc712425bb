"""What a policy costs or earns, found without the run's own measurement."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from benchmarks.problems.problem import Policy
from nbwpg_torch import solve
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import Operations
from nbwpg_torch.problems.simulation import OperationsSimulation


def exact_cost(problem: Operations, policy: Policy) -> float:
    model = model_of(problem, lambda states: np.reshape(policy(states), (len(states), -1)))
    return -solve(model, "gain").gain


def exact_gap(problem: Operations, policy: Policy) -> float:
    """How much more it costs than the optimum, in percent."""
    return 100 * (exact_cost(problem, policy) / problem.optimal_cost - 1)


def simulated_cost(problem: Operations, policy: Policy, copies: int, steps: int) -> float:
    """Every policy meets the same random draws."""
    env, total = OperationsSimulation(problem, copies), 0.0
    state, _ = env.reset(seed=0)
    for step in range(-steps // 10, steps):  # the first tenth warms up
        state, reward, *_ = env.step(policy(state))
        total -= reward.mean() * (step >= 0) / steps
    return total


def mean_return(
    env: gymnasium.Env, act: Callable[[Any], Any], episodes: int, longest: int = 1000
) -> float:
    """Every policy meets the same starts. An episode also ends where a mask leaves no action."""
    total = 0.0
    for episode in range(episodes):
        seen = env.reset(seed=None if episode else 0)[0]
        for _ in range(longest):
            seen, reward, terminated, truncated, _ = env.step(act(seen))
            total += float(np.sum(reward))
            stuck = isinstance(seen, dict) and not np.any(seen.get("action_mask", 1))
            if terminated or truncated or stuck:
                break
    return total / episodes


def base_stock(level: int, states: np.ndarray) -> np.ndarray:
    """The orders of that rule on lost sales, for one state or a batch."""
    return (level - states.sum(-1)).clip(0, 15).astype(int)


def short_rule(file: Path | str) -> Policy:
    """The function that `nbwpg explain` wrote, for a batch of states."""
    rule = runpy.run_path(str(file))["rule"]
    return lambda states: np.array([rule(state) for state in states])
