"""The inputs that a policy met in training. What it does far beyond them is anyone's guess."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.rows import as_rows

_MARGIN = 0.25  # of an input's span, so that a long, ordinary run raises no alarm


class Stranger(NamedTuple):
    name: str
    row: int | None  # where observations have rows, and this input is a row's own
    value: float
    seen: Floats  # [2]

    def __str__(self) -> str:
        return "{} is {:.4g}, and training saw {:.4g} to {:.4g}".format(
            self.name, self.value, *self.seen
        )


class Familiar:
    def __init__(self, spaces: Spaces, seen: Floats, names: Sequence[str]) -> None:
        """`seen` [2, F] is the least and the most of each input that `names` has."""
        self._spaces, self._seen, self._names = spaces, seen, names
        margin = _MARGIN * (seen[1] - seen[0]) + 1e-5 * abs(seen).max(0)
        self._low, self._high = seen[0] - margin, seen[1] + margin

    def strangers(self, encoded: Any) -> list[Stranger]:
        """In one observation."""
        table, layout = inputs_of(self._spaces, np.asarray(encoded)[None]), self._spaces.layout
        if not (beyond := (table < self._low) | (table > self._high)).any():
            return []
        own = layout.own_columns if layout else ()
        return [
            Stranger(self._names[k], row if k in own else None, table[row, k], self._seen[:, k])
            for row, k in np.argwhere(beyond).tolist()
            if k in own or not row
        ]


def widened(seen: Tensor | None, spaces: Spaces, encoded: Any) -> Tensor | None:
    """[2, F] to hold those N observations too."""
    table = torch.from_numpy(inputs_of(spaces, encoded)).double()
    if not len(table):
        return seen
    low, high = table.aminmax(dim=0)
    return torch.stack(
        [low, high] if seen is None else [low.minimum(seen[0]), high.maximum(seen[1])]
    )


def inputs_of(spaces: Spaces, encoded: Any) -> Floats:
    """[N, F] the numbers in N observations, or [N * R, F] those that each row sees."""
    if spaces.layout:
        return as_rows(torch.from_numpy(encoded), spaces.layout).flatten(0, 1).numpy()
    if spaces.view.inputs == "numbers":
        return encoded
    return spaces.components(encoded if spaces.is_finite else encoded.argmax(-1))
