"""A Gaussian's score and Fisher information, where its draws are clipped to [-1, 1].

All the draws beyond a bound are one action, so they share their mean score. That leaves the
gradient as it was, with less noise (Fujita and Maeda 2018).
"""

import math

import torch
from torch import Tensor

from nbwpg_torch import tuning


def score(mean: Tensor, spread: Tensor, draws: Tensor, bounded: Tensor) -> Tensor:
    """[N, 2 axes] in the means and the log spreads. `bounded` [axes] tells which are clipped."""
    noise, side, clipped = (draws - mean) / spread, draws.sign(), bounded & (draws.abs() > 1)
    edge = (1 - side * mean) / spread
    tail = _tail_mean(edge)
    first, second = (side * tail).where(clipped, noise), (edge * tail).where(clipped, noise**2 - 1)
    return torch.cat([first / spread, second], dim=-1)


def information(mean: Tensor, spread: Tensor, bounded: Tensor) -> Tensor:
    """[N, 2 axes] the Fisher matrix's diagonal.

    Each axis keeps the share of its mean's information that the nearer bound leaves.
    """
    edge = (1 - mean.abs()) / spread
    density = (-0.5 * edge**2).clamp_min(-50).exp() / math.sqrt(2 * math.pi)
    share = torch.special.ndtr(edge) + density * (_tail_mean(edge) - edge)
    share = share.clamp(tuning.LEAST_INFORMATION, 1).where(bounded, 1.0)
    return torch.cat([share / spread**2, 2 * share], dim=-1)


def _tail_mean(edge: Tensor) -> Tensor:
    """Of a standard normal, given that it lies above `edge`."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(edge / math.sqrt(2))
