"""Taking out the noise that a group of copies share when they have one seed.

With common random numbers they meet the same demand, say, and differ only by the actions that they
draw. One copy's TD error shows that shared noise, and cannot depend on another's action. So it is
an unbiased baseline for the others.
"""

from typing import Any

import numpy as np
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.compiled import compiled
from nbwpg_torch.mdp.model import Floats, Integers


class CommonNoise:
    def __init__(self, group: Integers, count: int, left: float) -> None:
        """Steps with the same `group` [N] drew the same numbers, and `count` copies share a seed.

        `left` is the share of the TD errors' variance that remained the last time.
        """
        self._group = np.unique(group, return_inverse=True)[1]
        self._others = (np.bincount(self._group)[self._group] - 1).clip(1)
        # Generalised least squares, with a random effect for each group, takes off this much of
        # its mean. It then weighs each direction by how well the data show it.
        own = min(left * (count - 1) / count, 1.0)
        self._weight = min(1 - own / (own + count * (1 - own)), tuning.GROUP_WEIGHT)

    def removed_from(self, errors: Floats, noise: Floats) -> Floats:
        """[N, ...] `errors` less their regression on the others'. `noise` [N] is their size."""
        left = errors.copy()
        for column in left.T:
            own = column / noise
            theirs = (np.bincount(self._group, own)[self._group] - own) / self._others
            column -= noise * theirs * (own @ theirs) / max(theirs @ theirs, 1e-300)
        return left

    def weigh(self, instruments: Tensor, ratio: Floats) -> None:
        """Multiply [N, F] in place by the noise's inverse covariance. They hold `ratio` [N] too."""
        _less_mean(instruments.numpy(), ratio, self._group, self._weight)

    def whitened(self, features: Tensor) -> Tensor:
        """[N, F] times the square root of that matrix. It works in place."""
        share = 1 - (1 - self._weight) ** 0.5
        _less_mean(features.numpy(), np.ones(len(features)), self._group, share)
        return features


@compiled
def _less_mean(values: Any, ratio: Any, group: Any, share: float) -> None:
    """The mean is weighted by `ratio`, so that what a whole group shares cancels exactly.

    Otherwise the ratios' noise would swamp the values of inputs that no action moves.
    """
    counts = np.bincount(group, ratio)
    sums = np.zeros((len(counts), values.shape[1]), np.float32)
    for row in range(len(values)):
        total = sums[group[row]]
        for k in range(values.shape[1]):
            total[k] += values[row, k]
    for row in range(len(values)):
        total, weight = sums[group[row]], np.float32(share * ratio[row] / counts[group[row]])
        for k in range(values.shape[1]):
            values[row, k] -= weight * total[k]
