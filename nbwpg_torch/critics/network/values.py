"""Least-squares TD(lambda) with no discount, on features of a window of past experience."""

from typing import Any

import torch
from numba import njit
from torch import Tensor

from nbwpg_torch.rollouts.continuous import Segments

_LAMBDA = 0.9
_RIDGE = 1e-4  # relative to the features' total variance


class LeastSquaresTD:
    """Solves r - g + v(s') - v(s) = 0 on average along eligibility traces, for any reward r.

    The weight of the constant feature is free of that equation, so it stands for the gain g.
    Where rollouts terminate, g = 0 and v = 0 at the end, and it is the constant of v after all.
    """

    def __init__(
        self, window: Segments, features: Tensor, following: Tensor, ratio: Tensor
    ) -> None:
        """`features` and `following` are [T, L, F]; `ratio` [T, L] is pi over the behaviour."""
        self.episodic = bool(window.absorbed.any())
        self._mean = features.mean((0, 1))
        self._scale = features.var((0, 1), correction=0).sum().sqrt().clamp_min(1e-12)
        here = self._basis(features)
        self._change = here - self._basis(following) * ~window.absorbed[..., None]
        if not self.episodic:
            self._change[..., 0] = 1.0
        # Truncated importance ratios carry past experience over to the current policy.
        decay, continues = _LAMBDA * ratio.clamp_max(1.0), window.age > 0
        self._backward = (decay * continues).roll(-1, 0).flip(0)
        traces = _accumulate(here, decay.roll(1, 0) * continues) * ratio[..., None]
        self._traces = traces.flatten(0, 1) / ratio.numel()
        ridge = torch.full((here.shape[-1],), _RIDGE, dtype=torch.float64)
        ridge[0] = 1e-12
        self._matrix = self._traces.T @ self._change.flatten(0, 1) + ridge.diag()
        if not self.episodic:
            flat = here.flatten(0, 1)
            covariance = flat.T @ flat * self._traces[:, 0].mean() + ridge.diag()
            self._matrix = _hastened(self._matrix, covariance, 1 / float(window.age.max() + 1))

    def solve(self, reward: Tensor) -> Tensor:
        """[F + 1, R] weights for rewards [T, L, R]."""
        # Taking out a constant first keeps a constant reward from leaving rounding error in v.
        level = 0.0 if self.episodic else reward[0, 0]
        weights = torch.linalg.solve(self._matrix, self._traces.T @ (reward - level).flatten(0, 1))
        weights[0] += level
        return weights

    def gain(self, weights: Tensor) -> Tensor:
        """[R]."""
        return torch.zeros_like(weights[0]) if self.episodic else weights[0]

    def value(self, features: Tensor, weights: Tensor) -> Tensor:
        """[..., R] v, up to a constant unless rollouts terminate."""
        return self._basis(features)[..., 1:] @ weights[1:] + (weights[0] - self.gain(weights))

    def td_error(self, reward: Tensor | float, weights: Tensor) -> Tensor:
        """[T, L, R]."""
        return reward - self._change @ weights

    def advantage(self, td_error: Tensor) -> Tensor:
        """[T, L, R] each TD error plus the fading sum of those after it in its rollout."""
        return _accumulate(td_error.flip(0), self._backward).flip(0)

    def _basis(self, features: Tensor) -> Tensor:
        return torch.nn.functional.pad((features - self._mean) / self._scale, (1, 0), value=1.0)


def _hastened(matrix: Tensor, covariance: Tensor, slowest: float) -> Tensor:
    """With every mode of the chain decaying at a rate of at least `slowest`.

    Rollouts cannot measure a mode that outlasts them. Its fitted rate can pass through zero, and
    then the values blow up and change sign. The modes that they can measure are left as they are.
    """
    rates, modes = torch.linalg.eig(torch.linalg.solve(covariance, matrix))
    shortfall = (slowest - rates.real).clamp_min(0.0)
    if not shortfall.any():
        return matrix
    return matrix + covariance @ ((modes * shortfall) @ torch.linalg.pinv(modes)).real


def _accumulate(values: Tensor, decay: Tensor) -> Tensor:
    """y[t] = values[t] + decay[t] * y[t - 1]."""
    total = values.clone(memory_format=torch.contiguous_format)
    _accumulate_in_place(total.numpy(), decay.contiguous().numpy())
    return total


@njit(cache=True)
def _accumulate_in_place(total: Any, decay: Any) -> None:
    for t in range(1, total.shape[0]):
        for copy in range(total.shape[1]):
            for column in range(total.shape[2]):
                total[t, copy, column] += decay[t, copy] * total[t - 1, copy, column]
