"""The steps that the network critic learns from: the last batch, topped up with earlier ones."""

import math

import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.spaces.encoding import Spaces

MOST_ENTRIES = 20_000_000  # in the observations or the masks of a batch
_MOST_ROWS, _FEWEST_STEPS = 300_000, 1000  # where each step has many rows


class Window:
    def __init__(self, spaces: Spaces, by_row: bool = False) -> None:
        self.steps: Steps | None = None
        self.fresh = 0  # how many of them are from the last batch
        room = MOST_ENTRIES // (spaces.observation_size + spaces.action_count)
        self._size = min(tuning.WINDOW, room, max(_MOST_ROWS // spaces.rows, _FEWEST_STEPS))
        self._most = math.inf  # of a batch
        if by_row:  # each row then counts as a step, in memory and in what it shows
            self._most = max(2 * _MOST_ROWS // spaces.rows, _FEWEST_STEPS // 8)
            self._size = min(self._size, self._most // 8)

    def top_up(self, batch: Steps) -> None:
        """Keep the whole batch, and the latest steps before it if there is room."""
        batch = batch.thinned(int(min(self._most, len(batch.age))))
        room = self._size - len(batch.age)
        self._hold(batch, [self.steps.last(room)] if self.steps and room > 0 else [])

    def spread(self, batch: Steps) -> None:
        """Keep stretches of this batch and of many before it, so as to cover many states."""
        earlier = []
        if self.steps:
            old, most = self.steps.take(slice(-self.fresh)), tuning.EARLIER
            lately = self.steps.last(self.fresh)
            lately = lately.thinned(max(most // tuning.MEMORY, most - len(old.age)))
            earlier = [old.thinned(most - len(lately.age)), lately]
        self._hold(batch.thinned(self._size), earlier)

    def kept(self, is_spread: bool) -> Steps:
        """Those of the steps that a later batch may still need."""
        assert self.steps
        return self.steps.last(self._size + tuning.EARLIER * is_spread)

    def stored(self, is_spread: bool) -> list[Tensor]:
        return [torch.tensor(column) for column in self.kept(is_spread)] if self.steps else []

    def restore(self, columns: list[Tensor], fresh: int) -> None:
        self.steps = Steps(*(column.numpy() for column in columns)) if columns else None
        self.fresh = fresh

    def _hold(self, batch: Steps, earlier: list[Steps]) -> None:
        self.steps, self.fresh = Steps.joined(*earlier, batch) if earlier else batch, len(batch.age)
