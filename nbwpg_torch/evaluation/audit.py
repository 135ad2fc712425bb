"""Checking env.unwrapped.P against what `step` does."""

from contextlib import closing

import numpy as np
from scipy.special import rel_entr

from nbwpg_torch.envs.collection.opening import open_sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import MDP, Floats, Integers
from nbwpg_torch.policies.policy import TablePolicy

_SURPRISE = 25.0  # in nats; a true table seems that unlikely about once in 1e10 comparisons
_TRIAL_STEPS, _TRIAL_ROLLOUT = 50_000, 1000


def contradiction(
    mdp: MDP, pair: Integers, successor: Integers, count: Floats, reward: Floats
) -> str | None:
    """What the model gets wrong, given the count and the mean reward of each edge that was seen."""
    states = len(mdp.states)
    known = mdp.available.flat[pair]
    pair, successor, count, reward = pair[known], successor[known], count[known], reward[known]
    edges, inverse = np.unique(
        np.append(mdp.pair * states + mdp.next_state, pair * states + successor),
        return_inverse=True,
    )
    stated, seen = np.split(inverse, [len(mdp.pair)])
    chance = np.bincount(stated, mdp.probability, len(edges)).clip(0, 1)
    hits = np.bincount(seen, count, len(edges))
    tries = np.bincount(pair, count, mdp.available.size)[edges // states]
    share = (hits / np.maximum(tries, 1)).clip(0, 1)
    # Chernoff's bound on the binomial, and Hoeffding's on the mean reward.
    divergence = rel_entr(share, chance) + rel_entr(1 - share + 1e-12, 1 - chance + 1e-12)
    wrong = np.where(tries > 0, divergence, 0.0) * tries > _SURPRISE
    mean = np.bincount(stated, mdp.probability * mdp.reward, len(edges)) / np.maximum(
        chance, 1e-300
    )
    width = np.zeros(len(edges))
    np.maximum.at(width, stated, 2 * abs(mdp.reward - mean[stated]))
    slack = width[seen] * np.sqrt(_SURPRISE / (2 * count)) + 1e-6 * (1 + abs(reward))
    mispaid = np.flatnonzero(abs(reward - mean[seen]) > slack)
    if wrong.any():
        edge = wrong.argmax()
        seen_share = f"{hits[edge]:.0f} of {tries[edge]:.0f} tries"
        fault = f"has probability {chance[edge]:.3g}, but came in {seen_share}"
    elif mispaid.size:
        edge = seen[mispaid[0]]
        fault = f"pays {mean[edge]:.4g}, but paid {reward[mispaid[0]]:.4g} on average"
    else:
        return None
    source, following = divmod(edges[edge], states)
    state, action = divmod(source, len(mdp.actions))
    return (
        f"env.unwrapped.P is not what step() does: from state {mdp.states[state]} under action "
        f"{mdp.actions[action]}, it says that state {mdp.states[following]} {fault}."
    )


def audited(problem: Problem, purpose: str) -> MDP:
    """The problem's model. Random steps check an environment's own, and show its masks."""
    mdp, problem = problem.require_model(purpose), problem.seen_as(problem.spaces.plain_view())
    if not (problem.make and problem.spaces.is_finite):
        return mdp
    uniform = TablePolicy(mdp.available[None, None, :-1].astype(float))
    with closing(open_sampler(problem, [0], 1)) as sampler:
        steps = sampler.collect(uniform, _TRIAL_STEPS, np.array([_TRIAL_ROLLOUT]))
    pairs = steps.state[0].astype(np.int64) * len(mdp.actions) + steps.action[0]
    edge = pairs * len(mdp.states) + steps.next_state[0]
    edges, inverse, count = np.unique(edge, return_inverse=True, return_counts=True)
    pair, successor = np.divmod(edges, len(mdp.states))
    rewards = np.bincount(inverse, steps.reward[0]) / count
    if complaint := contradiction(mdp, pair, successor, count.astype(float), rewards):
        raise InputError(f"{complaint} Correct it, or use `nbwpg train`, which needs no table.")
    return mdp.restricted(sampler.available[0])
