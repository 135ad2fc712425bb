"""Generated MDPs, and evaluation by a method that shares nothing with the package's."""

import itertools

import numpy as np

from nbwpg_torch.mdp.model import MDP


def random_mdp(seed, states=5, actions=2, successors=3):
    """Generic probabilities and rewards, so no ties."""
    rng = np.random.default_rng(seed)
    count = min(successors, states)
    return MDP.from_outcomes(
        (s, a, target, probability, rng.normal())
        for s, a in np.ndindex(states, actions)
        for target, probability in zip(
            rng.choice(states, count, replace=False), rng.dirichlet(np.ones(count)), strict=True
        )
    )


def awkward_mdp(seed, states=5, actions=2):
    """Few successors and few distinct rewards: often tied, periodic or multichain."""
    rng = np.random.default_rng(seed)
    splits = [[1], [1], [1], [0.5, 0.5], [1 / 3, 2 / 3], [0.1, 0.9]][: rng.integers(3, 7)]
    outcomes = []
    for s, a in np.ndindex(states, actions):
        if a == 0 or rng.random() < 0.85:
            reward = rng.choice([-1, 0, 0, 1, 1])
            split = splits[rng.integers(len(splits))]
            outcomes += [(s, a, rng.integers(states), p, reward) for p in split]
    return MDP.from_outcomes(outcomes)


def random_policy(mdp, seed, runs=1, spread=1.0):
    """[runs, S, A] a softmax of normal logits."""
    logits = spread * np.random.default_rng(seed).normal(size=(runs, *mdp.shape))
    weights = np.exp(logits) * mdp.available
    return weights / weights.sum(-1, keepdims=True)


def one_hot(mdp, actions):
    """[B, S, A] from action indices [B, S] or [S]."""
    return np.eye(len(mdp.actions))[np.atleast_2d(actions)]


def deterministic_policies(mdp):
    """[B, S] all of them."""
    return np.array(list(itertools.product(*map(np.flatnonzero, mdp.available))))


def induced_chain(mdp, policy):
    """P [B, S, S] and r [B, S]."""
    table = mdp.transitions.toarray().reshape(*mdp.shape, -1)
    return np.einsum("bsa,sat->bst", policy, table), (policy * mdp.expected_reward).sum(-1)


def textbook_matrices(transitions):
    """P* by squaring the lazy chain, and H = (I - P + P*)^-1 - P*."""
    identity = np.eye(transitions.shape[-1])
    limit = (identity + transitions) / 2
    for _ in range(50):
        limit = limit @ limit
        limit /= limit.sum(-1, keepdims=True)
    return limit, np.linalg.inv(identity - transitions + limit) - limit


def textbook_values(mdp, policy):
    """Gain and bias, each [B, S]."""
    transitions, reward = induced_chain(mdp, policy)
    return [np.einsum("bst,bt->bs", matrix, reward) for matrix in textbook_matrices(transitions)]
