"""How an environment's episodes have gone, for the curves and for the warnings."""

import math
from collections import deque

from nbwpg_torch.stateful import Stateful


class Episodes(Stateful):
    saved = ("terminated", "truncated", "dead_ends", "lengths", "rewards")

    def __init__(self) -> None:
        self.terminated = self.truncated = 0
        self.dead_ends = 0  # of those that terminated, where a mask left no action
        # The least and the most, of the episodes that terminated and of single rewards.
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

    def add_rewards(self, least: float, most: float) -> None:
        self.rewards = [min(self.rewards[0], float(least)), max(self.rewards[1], float(most))]

    def take_returns(self) -> list[float]:
        """Those since the last call."""
        return [self._returns.popleft() for _ in range(len(self._returns))]
