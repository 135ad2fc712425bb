"""The steps that a frozen policy took, in the one form that both estimators read."""

from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from nbwpg_torch.mdp.model import Flags, Floats, Integers

FEWEST_GROUPS, BLOCKS = 8, 16
_SUMMED = "reward", "duration", "measures"


@dataclass(frozen=True)
class Trace:
    """[N] steps, rollout after rollout. Each rollout begins at a reset."""

    observation: Any  # [N] indices or [N, D] vectors
    next_observation: Any
    reward: Floats
    duration: Floats
    age: Integers
    absorbed: Flags
    replication: Integers  # steps of different replications come from different seeds
    is_long: Flags  # false in the rollouts that were kept short, for the bias
    measures: Floats  # [N, M]

    @classmethod
    def joined(cls, traces: "list[Trace]") -> "Trace":
        columns = ([getattr(trace, field.name) for trace in traces] for field in fields(cls))
        return cls(*map(np.concatenate, columns))

    def with_reward(self, reward: Floats) -> "Trace":
        """It keeps all that has been worked out of the rollouts."""
        vars(other := copy(self))["reward"] = reward  # the class is frozen
        return other

    def first_rollout(self) -> "Trace":
        return self.take(slice(self.lengths[0]))

    def without_repeats(self) -> "Trace":
        """Only the first replication, if all the others repeat it, as copies with one seed do."""
        rows = [self.replication == k for k in {0, 1, int(self.replication.max())}]
        for column in (self.reward, self.duration, self.observation, self.measures):
            if not all(np.array_equal(column[rows[0]], column[other]) for other in rows):
                return self
        same = np.ptp(np.bincount(self.replication, self.reward)) == 0
        return self.take(rows[0]) if same else self

    def merged(self, begins: Flags) -> "Trace":
        """With one long step from each row that `begins` [N] one, up to the next such row."""
        firsts = np.flatnonzero(begins)
        lasts = np.append(firsts[1:], len(begins)) - 1
        sums = {x: np.add.reduceat(getattr(self, x), firsts) for x in _SUMMED}
        ends = {x: getattr(self, x)[lasts] for x in ("next_observation", "absorbed")}
        return replace(self.take(firsts), **sums, **ends)

    def take(self, rows: Any) -> "Trace":
        return Trace(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def firsts(self) -> Integers:
        """[R] the row at which each rollout begins."""
        return np.flatnonzero(self.age == 0)

    @cached_property
    def lengths(self) -> Integers:
        return np.diff(self.firsts, append=len(self.age))

    @cached_property
    def lasts(self) -> Integers:
        return self.firsts + self.lengths - 1

    @cached_property
    def replicated(self) -> bool:
        """Whether there are enough replications for their spread to give an interval."""
        return bool(self.replication.max() + 1 >= FEWEST_GROUPS)

    @cached_property
    def group(self) -> Integers:
        """[N] sets of steps that are all but independent of each other, for the jackknife.

        With too few replications, they are stretches of time. Each group then gets two stretches
        that lie far apart, so that a season is not mistaken for noise.
        """
        if self.replicated:
            return self.replication
        rows = np.arange(len(self.age))
        if len(self.firsts) >= 2 * BLOCKS and self.lengths.max() < len(rows) / BLOCKS:
            rows = np.repeat(self.firsts, self.lengths)  # short episodes stay whole
        return rows * 2 * BLOCKS // len(rows) % BLOCKS

    @cached_property
    def groups(self) -> int:
        return int(self.group.max()) + 1

    def by_group(self, values: Any, key: Any = 0, size: int = 1, rows: Any = slice(None)) -> Floats:
        """[1 + G, size] sums of `values` at `rows` by `key`: in all, then without each group."""
        index = self.group[rows] * size + key
        return with_each_left_out(np.bincount(index, values, self.groups * size).reshape(-1, size))


def fingerprints(vectors: Floats) -> Floats:
    """[N] a random projection, in which vectors that differ all but surely differ too."""
    return (vectors * np.random.default_rng(0).uniform(1, 2, vectors.shape[1])).sum(1)


def with_each_left_out(sums: Any) -> Floats:
    """[1 + G, ...] the total of `sums` [G, ...], and then that total without each of them."""
    total = sums.sum(0, keepdims=True, dtype=float)
    return np.concatenate([total, total - sums])
