"""Activations as compiled loops. Those of torch take longer than the matrix products."""

from enum import Enum
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Polynomial
from torch import Tensor

from nbwpg_torch.compiled import compiled

_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)
_FLAT = np.float32(8.5)  # beyond this, tanh is 1 to within rounding


def _lambert(depth: int) -> Any:
    """tanh(x) / x = 1 / (1 + x^2 / (3 + x^2 / (5 + ...))), as two polynomials in x^2."""
    above, below = Polynomial([0.0]), Polynomial([1.0])
    for odd in range(2 * depth - 1, 0, -2):
        above, below = below, odd * below + Polynomial([0, 1]) * above
    return (tuple((part.coef[::-1] / below.coef[0]).astype("f")) for part in (above, below))


_ABOVE, _BELOW = _lambert(13)  # good to 3e-7


class Activation(Enum):
    TANH, RELU, SILU = range(3)


class Activated:
    """One layer's `values`. They overwrite its `sums`."""

    def __init__(self, sums: Tensor, activation: Activation) -> None:
        self.values, flat = sums, sums.numpy().ravel()
        self._slopes = torch.empty_like(sums) if activation is Activation.SILU else None
        self._relu = activation is Activation.RELU
        if self._slopes is None:
            _activate(flat, self._relu)
        else:
            _apply_silu(flat, self._slopes.numpy().ravel())

    def through(self, change: Tensor) -> Tensor:
        """`change` times the activation's slope, in place."""
        if self._slopes is not None:
            return change.mul_(self._slopes)
        _through(change.numpy().ravel(), self.values.numpy().ravel(), self._relu)
        return change


@compiled
def _tanh(x: Any) -> Any:
    x = min(max(x, -_FLAT), _FLAT)
    square, above, below = x * x, _ABOVE[0], _BELOW[0]
    for k in range(1, len(_ABOVE)):
        above, below = above * square + _ABOVE[k], below * square + _BELOW[k]
    return x * above / below


@compiled
def _activate(sums: Any, relu: bool) -> None:
    """ReLU or else tanh, in place."""
    for k in range(len(sums)):
        sums[k] = max(sums[k], _ZERO) if relu else _tanh(sums[k])


@compiled
def _apply_silu(sums: Any, slopes: Any) -> None:
    for k in range(len(sums)):
        gate = _HALF + _HALF * _tanh(_HALF * sums[k])
        sums[k] *= gate
        slopes[k] = gate + sums[k] * (_ONE - gate)


@compiled
def _through(change: Any, values: Any, relu: bool) -> None:
    for k in range(len(change)):
        change[k] *= np.float32(values[k] > 0) if relu else _ONE - values[k] * values[k]


@compiled
def forward(values: Any, layers: Any, relu: bool) -> Any:
    """A perceptron's outputs, with ReLU or tanh. For a few rows, torch would take far longer.

    Each of `layers` is [1 + inputs, outputs], with the bias first.
    """
    for number, layer in enumerate(layers):
        sums = np.empty((len(values), layer.shape[1]), np.float32)
        for row in range(len(values)):
            total = sums[row]
            for k in range(len(total)):
                total[k] = layer[0, k]
            for source in range(values.shape[1]):
                value, weights = values[row, source], layer[source + 1]
                for k in range(len(total)):
                    total[k] += value * weights[k]
        if number < len(layers) - 1:
            _activate(sums.reshape(-1), relu)
        values = sums
    return values
