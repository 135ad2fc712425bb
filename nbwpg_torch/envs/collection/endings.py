"""The rule for what ends a rollout, and a tally of how the episodes have gone."""

import math
from functools import partial
from operator import add
from typing import Any, NamedTuple

from nbwpg_torch.envs.interface import Conventions

MANY_EPISODES = 10  # enough to show whether they all end alike


class Ending(NamedTuple):
    """What a step means for its rollout. The flags are bools, or arrays with one for each copy."""

    episode_over: Any
    terminated: Any  # the episode reached a real end, and not a time limit
    absorbed: Any  # nothing follows
    restarted: Any  # the rollout goes on from the start of the next episode
    cut: Any  # the rollout ends here, though the task goes on


def ending_of(conventions: Conventions, terminated: Any, truncated: Any, due: Any) -> Ending:
    """`due` tells whether the rollout has reached the length that was asked for."""
    over = terminated | truncated
    terminated = conventions.is_real_end(terminated, truncated)
    absorbed = terminated & (conventions.on_terminal == "absorb")
    # On flags, `a > b` is "a and not b", and it works for bools and arrays alike.
    cut = (due | (over > terminated)) > absorbed
    return Ending(over, terminated, absorbed, terminated > absorbed, cut)


class Episodes(NamedTuple):
    """A tally of the episodes that have been played."""

    terminated: int = 0
    truncated: int = 0
    dead_ends: int = 0  # the terminations that came from a mask with no action
    shortest: float = math.inf  # the steps in an episode that terminated
    longest: int = 0
    limit: int = 0  # the most steps in one that was truncated
    unfinished: int = 0  # the most steps in one that was still going at the end of a batch
    least_reward: float = math.inf  # of a single step
    most_reward: float = -math.inf
    least_measures: tuple[float, ...] = ()  # likewise, for each measure
    most_measures: tuple[float, ...] = ()
    longest_step: float = 0.0  # in the environment's own time,
    earliest: float = math.inf  # as are the lengths of the episodes that terminated
    latest: float = 0.0

    @property
    def ended(self) -> int:
        return self.terminated + self.truncated

    def plus(self, other: "Episodes") -> "Episodes":
        merges: Any = add, add, add, min, max, max, max, min, max
        merges += (partial(_each, min), partial(_each, max), max, min, max)
        return Episodes(*(merge(a, b) for merge, a, b in zip(merges, self, other, strict=True)))

    def with_ending(self, length: int, time: float, terminated: bool) -> "Episodes":
        if not terminated:
            return self._replace(truncated=self.truncated + 1, limit=max(self.limit, length))
        return self._replace(
            terminated=self.terminated + 1,
            shortest=min(self.shortest, length),
            longest=max(self.longest, length),
            earliest=min(self.earliest, time),
            latest=max(self.latest, time),
        )


def _each(merge: Any, first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(map(merge, first, second)) if first and second else first or second
