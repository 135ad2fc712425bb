"""The rule for what ends a rollout, and a tally of how the episodes have gone."""

import math
from collections import deque
from typing import Any, NamedTuple

from nbwpg_torch.envs.interface import Conventions
from nbwpg_torch.stateful import Stateful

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


class Episodes(Stateful):
    saved = ("terminated", "truncated", "dead_ends", "limit", "lengths", "rewards")

    def __init__(self) -> None:
        self.terminated = self.truncated = 0
        self.dead_ends = 0  # the terminations that came from a mask with no action
        self.limit = 0  # the length of the longest episode that was truncated
        # The least and the most of the terminated episodes' lengths, and of single rewards.
        self.lengths, self.rewards = [math.inf, 0.0], [math.inf, -math.inf]
        self._returns: deque[float] = deque(maxlen=100_000)  # bounded, in case nobody asks

    @property
    def ended(self) -> int:
        return self.terminated + self.truncated

    def add(self, total: float, length: int, terminated: bool) -> None:
        self._returns.append(total)
        self.terminated += terminated
        self.truncated += not terminated
        if terminated:
            self.lengths = [min(self.lengths[0], length), max(self.lengths[1], length)]
        else:
            self.limit = max(self.limit, length)

    def add_rewards(self, least: float, most: float) -> None:
        self.rewards = [min(self.rewards[0], float(least)), max(self.rewards[1], float(most))]

    def include(self, other: "Episodes") -> None:
        for name in ("terminated", "truncated", "dead_ends"):
            setattr(self, name, getattr(self, name) + getattr(other, name))
        self.limit = max(self.limit, other.limit)
        self.lengths = [
            min(self.lengths[0], other.lengths[0]),
            max(self.lengths[1], other.lengths[1]),
        ]
        self.add_rewards(*other.rewards)
        self._returns += other._returns

    def take_returns(self) -> list[float]:
        """The total rewards of the episodes that have ended since the last call."""
        return [self._returns.popleft() for _ in range(len(self._returns))]
