"""Mixing times as the paper measures them. They set the length of Algorithm 2's rollouts."""

from functools import cache

import numpy as np
from scipy.special import expit

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact.evaluation import checked_policy, evaluate
from nbwpg_torch.mdp.model import MDP, Floats, Integers
from nbwpg_torch.policies.networks.modules import parameter_grid
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS, PROBLEMS

FINE_GRID = 201  # the resolution at which the paper measures mixing times
_SLOWEST_MIXING = 10_000


def mixing_time(mdp: MDP, policy: Floats, cap: int = 10_000) -> Integers:
    """[B] the first t with |p* - p^t| <= 1e-6 + 1e-5 p^t in every state, or else `cap`."""
    policy = checked_policy(mdp, policy)
    stationary = evaluate(mdp, policy).stationary
    arrivals = mdp.transitions.T
    time = np.full(len(policy), cap)
    runs = np.arange(len(policy))  # those that have not mixed yet
    current = np.broadcast_to(mdp.start, stationary.shape)
    for t in range(cap):
        mixed = (np.abs(stationary[runs] - current) <= 1e-6 + 1e-5 * current).all(-1)
        time[runs[mixed]] = t
        runs, current = runs[~mixed], current[~mixed]
        if not len(runs):
            break
        current = (arrivals @ (current[..., None] * policy[runs]).reshape(len(runs), -1).T).T
    return time


def sigmoid_policies(mdp: MDP, theta: Floats) -> Floats:
    """[B, S, 2] at parameters [B, 2]."""
    logit = theta[:, :1] * np.arange(len(mdp.states)) + theta[:, 1:]
    return expit(np.stack([logit, -logit], axis=-1))


@cache
def grid_mixing_times(problem: str, resolution: int = FINE_GRID) -> Integers:
    mdp = PROBLEMS[problem].build()
    return mixing_time(mdp, sigmoid_policies(mdp, parameter_grid(resolution)))


def mixing_bound(problem: Problem, mdp: MDP) -> int:
    """The paper's grid covers only its own problems. Elsewhere the uniform policy stands in."""
    if problem.built_in and problem.built_in.name in PAPER_PROBLEMS:
        return int(grid_mixing_times(problem.built_in.name).max())
    uniform = mdp.available / mdp.available.sum(-1, keepdims=True)
    time = int(mixing_time(mdp, uniform[None], _SLOWEST_MIXING)[0])
    if time == _SLOWEST_MIXING:
        raise InputError(
            f"Algorithm 2's rollouts must mix, and {problem.name} is periodic or takes over "
            f"{_SLOWEST_MIXING:,} steps. Set --rollout-length, or use --preset paper-exact."
        )
    return time
