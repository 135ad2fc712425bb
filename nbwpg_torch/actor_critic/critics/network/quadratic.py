"""A state's numbers and their products in pairs, as features.

The values of a queueing network grow about as a quadratic, and span a thousand times the
differences that decide an action. With that part taken care of, a network has only the rest to fit.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.compiled import compiled
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.stateful import Stateful

_RIDGE = 1e-8  # only against inputs that never change, or always change together


class Quadratic(Stateful):
    """It has no features until it has been fitted."""

    saved = ("centre", "scale")

    def __init__(self) -> None:
        self.centre, self.scale = np.zeros(0), np.zeros(0)

    @property
    def size(self) -> int:
        return len(self.centre) * (len(self.centre) + 3) // 2

    def write(self, observations: Floats, out: Tensor) -> Tensor:
        """Fill in `out` [N, size]."""
        _products(observations, self.centre, self.scale, out.numpy())
        return out

    def remainder(self, observations: Floats, values: Tensor, focus: Floats) -> Tensor:
        """`values` [N, K] less the quadratic that best fits their change from each row to the next.

        `focus` [N] weighs those changes. From now on, the features are scaled for these states.
        """
        spread = observations.std(0)
        self.centre, self.scale = observations.mean(0), np.where(spread > 0, spread, 1.0)
        terms = self.write(observations, values.new_empty(len(values), self.size))
        rows = torch.from_numpy(np.flatnonzero(focus))
        weight = torch.from_numpy(focus)[rows, None].sqrt()
        causes, effects = (weight * (x[rows + 1] - x[rows]) for x in (terms, values))
        gram = causes.T @ causes
        gram.diagonal().add_(_RIDGE * gram.trace())
        return values - terms @ torch.linalg.solve(gram, causes.T @ effects)


@compiled
def _products(observations: Any, centre: Any, scale: Any, out: Any) -> None:
    size = len(centre)
    for row in range(len(out)):
        terms, place = out[row], size
        for k in range(size):
            terms[k] = (observations[row, k] - centre[k]) / scale[k]
        for first in range(size):
            for second in range(first + 1):
                terms[place + second] = terms[first] * terms[second]
            place += first + 1
