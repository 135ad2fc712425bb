"""The one type for anything that acts: a network, a table, a user's function or a short rule.

This module does not import torch, so that workers which play only tables and rules start quickly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.mdp.model import Flags, Floats, Integers

# [L, ...] actions, as rows for `ActionSpace.decode`, and [L] their log probabilities.
Actions = tuple[Any, Floats]


class Situation(NamedTuple):
    """Where L copies of an environment stand when they need their next actions."""

    spaces: Spaces
    observation: Any  # [L] indices or [L, D] vectors, as `spaces` encodes them
    mask: Flags  # [L, A] the actions that are allowed
    rollout: Integers  # [L] each copy's count of its rollouts
    age: Integers  # [L] the steps since each rollout began
    waiting: Flags  # [L] the copies that are about to reset, whose actions will be ignored
    shown: Callable[[int], tuple[Any, Any]]  # a copy's own observation and info, not encoded


class Visited(NamedTuple):
    """Where a policy goes, as far as its run has seen."""

    observation: Any  # [N] indices or [N, D] vectors
    available: Flags  # [N, A]
    share: Floats  # [N] of the policy's visits, up to a factor


class Policy(ABC):
    view: View | None = None  # how it needs the spaces to be encoded; None if it can take any

    @abstractmethod
    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        """An allowed action for each copy."""

    def chances(self) -> Floats | None:
        """[B, K, S, A] weights of the actions, if it can be written as a table.

        Samplers play a table far faster than they can call `choose`. Each of B runs has K tables,
        which take rollouts in turn.
        """
        return None


class TablePolicy(Policy):
    def __init__(self, table: Floats, states: Callable[[Any], Integers] = np.asarray) -> None:
        """`table` is [B, K, S, A], and `states` finds the row of each observation."""
        self._table, self._states = table, states

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        tables = self._table[0]
        weights = tables[at.rollout % len(tables), self._states(at.observation)]
        weights = (weights + 1e-300) * at.mask
        cumulative = weights.cumsum(-1)
        total = cumulative[:, -1:]
        actions = (cumulative > total * random.random(total.shape)).argmax(-1)[:, None]
        return actions, np.log(np.take_along_axis(weights, actions, -1) / total)[:, 0]

    def chances(self) -> Floats:
        return self._table


class RandomPolicy(Policy):
    """Uniform among the allowed choices, and over the range of a bounded amount."""

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        # A collector also draws the environment's seeds from `random`. With a stream of its own,
        # this policy meets the same seeds as any fixed rule does.
        (random,) = random.spawn(1)
        sizes, count = np.array(at.spaces.actions.axes, np.int64), at.spaces.actions.amounts.size
        draws = random.random((len(at.mask), len(sizes) + count))
        chosen, amounts = np.split(draws, [len(sizes)], 1)
        if at.mask.all():
            chosen = (chosen * sizes).astype(np.int64)
        else:
            chosen = np.array([_allowed(sizes, *x) for x in zip(at.mask, chosen, strict=True)])
        return np.hstack([chosen, 2 * amounts - 1]) if count else chosen, np.zeros(len(draws))


def _allowed(sizes: Integers, mask: Flags, draws: Floats) -> Integers:
    """For each axis, the allowed choice that its uniform draw picks."""
    offers, ends = np.append(np.flatnonzero(mask), 0), sizes.cumsum()
    first, end = offers[:-1].searchsorted([ends - sizes, ends])
    picked = offers[first + (draws * (end - first)).astype(np.int64)]
    return (picked - ends + sizes) * (end > first)
