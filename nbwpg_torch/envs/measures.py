"""The keys of info that a run reads at every step, as columns of numbers.

A key may hold an array, with a number for each row. It then has a column for its total, like any
other key, and one more for each row. Past this module, every measure is a single number.
"""

import reprlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Floats

ROW_REWARDS = "row_rewards"  # each row's share of the reward


class Measures(NamedTuple):
    keys: tuple[str, ...] = ()
    arrays: Mapping[str, int] = {}  # the rows of each key that has them

    @property
    def columns(self) -> list[str]:
        """The totals come first."""
        return [*self.keys, *(name for key in self.arrays for name in self.row_names(key))]

    def row_names(self, key: str) -> list[str]:
        return [f"{key}[{row}]" for row in range(self.arrays.get(key, 0))]

    def rows_of(self, key: str) -> slice:
        """Where they stand among the columns."""
        before = list(self.arrays.values())[: list(self.arrays).index(key)]
        return slice(first := len(self.keys) + sum(before), first + self.arrays[key])

    def shown_by(self, info: Any, wants_row_rewards: bool) -> dict[str, int]:
        """The `arrays`, going by one step's `info`."""
        keys = [*self.keys, *[ROW_REWARDS] * wants_row_rewards]
        shapes = {key: np.array(info[key], object).shape for key in keys if key in (info or ())}
        return {key: shape[0] for key, shape in shapes.items() if len(shape) == 1 < shape[0]}

    def read(self, infos: Sequence[Any], reward: Any) -> Floats:
        """[L, columns] from the infos of L steps, which paid `reward` [L]."""
        values = {key: self._column(infos, key) for key in self.keys}
        totals = {key: x.sum(1, keepdims=True) for key, x in values.items()}
        if ROW_REWARDS in self.arrays:
            _check_total(values[ROW_REWARDS], totals[ROW_REWARDS][:, 0], np.asarray(reward))
        return np.concatenate([*totals.values(), *(values[key] for key in self.arrays)], 1)

    def _column(self, infos: Sequence[Any], key: str) -> Floats:
        """[L, rows], or [L, 1]."""
        rows = self.arrays.get(key, 1)
        with suppress(KeyError, TypeError, ValueError, RuntimeError):
            values = np.array([info[key] for info in infos], float).reshape(len(infos), rows)
            if np.isfinite(values).all():
                return values
        if len(infos) > 1:  # their types may differ, and the error should name the one at fault
            return np.concatenate([self._column([info], key) for info in infos])
        if key not in (info := infos[0] or {}):
            raise EnvironmentFault(
                f"There is no measure {key!r}: a step's info has only the keys {list(info)}. "
                "Send each measure at every step, as 0 if nothing happened."
            )
        wanted = f"{rows:,} finite numbers, as it was at first" if rows > 1 else "one finite number"
        raise EnvironmentFault(f"info[{key!r}] is {reprlib.repr(info[key])}, not {wanted}.")


def _check_total(shares: Floats, total: Floats, reward: Floats) -> None:
    if (wrong := abs(total - reward) > 1e-4 * abs(shares).sum(1) + 1e-9).any():
        raise EnvironmentFault(
            f"info[{ROW_REWARDS!r}] adds up to {total[wrong][0]:g}, and the reward is "
            f"{reward[wrong][0]:g}. They must agree, in sign too. Share a joint cost among the "
            "rows, and let no wrapper change the reward alone."
        )
