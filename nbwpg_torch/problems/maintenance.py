"""The built-in maintenance problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box, MultiBinary, Space

from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.problems.dynamics import Operations, counts, for_rows

_FAILED = 6  # the wear at which a part has failed


@dataclass(frozen=True)
class Fleet(Operations):
    """Parts that wear at random, and share the cost of any visit that replaces some of them.

    A row is a part's wear and its kind. The odd parts are of kind 1, which wears twice as fast.
    """

    parts: int = 12
    visit: float = 25.0
    replacement: float = 5.0  # for each part
    failure: float = 40.0  # for each period that a part ends failed

    no_model: ClassVar = "Its states and outcomes multiply with each part"

    @property
    def spaces(self) -> tuple[Space, Space]:
        most = np.tile([_FAILED, 1], (self.parts, 1))
        return Box(0, most, dtype=np.int64), MultiBinary(self.parts)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return for_rows("part", self.parts, ["wear", "kind"], ["replace"])

    @cached_property
    def chances(self) -> Floats:
        return counts(0.3 / np.arange(1, 20))

    @property
    def event_shape(self) -> tuple[int, ...]:
        """Each part meets a Poisson amount of wear, and each odd part a second one."""
        return (self.parts + self.parts // 2,)

    @property
    def start(self) -> Integers:
        return np.outer(np.arange(self.parts) % 2, [0, 1])

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        wear = state[..., 0] * (action == 0) + event[:, : self.parts]
        wear[:, 1::2] += event[:, self.parts :]
        following, replaced = state.copy(), np.count_nonzero(action, 1)
        following[..., 0] = np.minimum(wear, _FAILED)
        cost = self.visit * (replaced > 0) + self.replacement * replaced
        return following, cost + self.failure * (wear >= _FAILED).sum(1)

    def measures(
        self, state: Integers, action: Integers, event: Integers, following: Integers
    ) -> dict[str, Integers]:
        return {"visits": action.max(1), "failed": (following[..., 0] == _FAILED).sum(1)}
