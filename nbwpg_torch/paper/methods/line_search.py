"""Backtracking (Boyd and Vandenberghe 2004, Algorithm 9.2), for B ascents at once."""

from collections.abc import Callable

import torch
from torch import Tensor

_SUFFICIENT = 1e-4  # the share of the promised rise that a step must deliver
_TRIALS = 100
_ROUNDING = 1e-15
_FARTHEST = 1e15  # no parameter goes beyond it, so logits stay finite

Value = Callable[[Tensor, Tensor], Tensor]  # theta [C, P], the run of each row [C] -> [C]


def backtrack(
    objective: Value, theta: Tensor, value: Tensor, direction: Tensor, gradient: Tensor
) -> Tensor:
    """[B] the longest of 1, 1/2, 1/4, ... that raises `value` [B] enough, or else 0."""
    lengths = 0.5 ** torch.arange(_TRIALS, dtype=torch.float64)
    rises = (gradient * direction).sum(-1, keepdim=True) * lengths  # [B, trials]
    # No trial is spent downhill, or on a rise that rounding would hide.
    untried = rises > _ROUNDING * value.abs()[:, None]
    untried &= lengths * direction.abs().amax(-1, True) + theta.abs().amax(-1, True) < _FARTHEST
    found, count = torch.zeros_like(value), 1
    while untried.any():
        # Each round tries twice as many lengths as the last, so a long search takes few calls.
        runs, trials = (untried & (untried.cumsum(-1) <= count)).nonzero().T
        candidates = theta[runs] + lengths[trials, None] * direction[runs]
        enough = objective(candidates, runs) >= value[runs] + _SUFFICIENT * rises[runs, trials]
        found.scatter_reduce_(0, runs, lengths[trials] * enough, "amax")
        untried[runs, trials] = False
        untried[found > 0] = False
        count *= 2
    return found
