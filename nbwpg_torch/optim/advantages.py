"""How action values become advantages of unit size, and how boldly a step may follow them.

A finite critic values every action of every state, so gaps can be tested and scaled state by
state. A continuous critic values one noisy sampled action for each state, so they are pooled.
"""

from typing import Protocol

import torch
from torch import Tensor

from nbwpg_torch.critics.critic import SIGNIFICANCE, Evaluation


class Advantages(Protocol):
    """All tensors are [B, N, K] unless stated. `progress` runs from 0 to 1."""

    stiffness: float  # see Barrier
    damping: float
    iterations: int  # of conjugate gradients

    def radius(self, progress: float) -> float:
        """Of the trust region: half the mean squared change in log pi."""

    def temperature(self, progress: float) -> float:
        """The weight of the entropy bonus."""

    def centre(self, at: Evaluation, values: Tensor) -> Tensor:
        """`values` less their mean under the policy."""

    def significant(self, at: Evaluation) -> Tensor:
        """The advantage in q_b, with differences that are within the noise removed."""

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        """[B] the size of the gain that following `advantage` could bring."""

    def normalise(
        self, at: Evaluation, total: Tensor, progress: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Split `total` into a scale [B, N, 1] and an advantage; add a pull toward its best."""


class EveryAction:
    stiffness, damping, iterations = 100.0, 1e-10, 50

    def radius(self, progress: float) -> float:
        return 4.0

    def temperature(self, progress: float) -> float:
        # The entropy bonus holds a worse action 1 / temperature below the best in log pi.
        return 30.0 ** -min(progress / 0.9, 1.0)

    def centre(self, at: Evaluation, values: Tensor) -> Tensor:
        return (values - (at.mass * values).sum(-1, keepdim=True)) * at.choices.available

    def significant(self, at: Evaluation) -> Tensor:
        gap = _gap(at, at.q_b)
        return self.centre(at, -gap * (gap > SIGNIFICANCE * at.gap_error))

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return (at.stationary * advantage.amax(-1)).sum(-1)

    def normalise(
        self, at: Evaluation, total: Tensor, progress: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        gap = _gap(at, total)
        # The mean gap of the worse actions, which does not fade as they become rare.
        scale = (at.log_probs.masked_fill(gap == 0, -1e300).softmax(-1) * gap).sum(-1, keepdim=True)
        best = ((gap == 0) & at.choices.available).double()
        # A policy that is sure of the wrong action has no gradient, but log pi(best) always has.
        pull = 0.01**progress * best / best.sum(-1, keepdim=True)
        return scale, -(gap / scale.clamp_min(1e-300)).clamp_max(2.0), pull


class SampledAction:
    stiffness, damping, iterations = 1.0, 0.03, 15

    def radius(self, progress: float) -> float:
        return 0.03 * 0.1**progress

    def temperature(self, progress: float) -> float:
        return 0.1 * max(0.0, 1 - progress / 0.7)

    def centre(self, at: Evaluation, values: Tensor) -> Tensor:
        return values - _pooled_mean(at, values, at.mass)

    def significant(self, at: Evaluation) -> Tensor:
        return at.q_b * (at.q_b.abs() > SIGNIFICANCE * at.gap_error)

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return (at.stationary * advantage[..., 0].abs()).sum(-1)

    def normalise(
        self, at: Evaluation, total: Tensor, progress: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        scale = _pooled_mean(at, total.abs(), torch.ones_like(total))
        return scale, (total / scale.clamp_min(1e-300)).clamp(-10, 10), torch.zeros_like(total)


def _gap(at: Evaluation, values: Tensor) -> Tensor:
    """How far each available action falls short of the state's best."""
    available = at.choices.available
    return (values.masked_fill(~available, -torch.inf).amax(-1, keepdim=True) - values) * available


def _pooled_mean(at: Evaluation, values: Tensor, mass: Tensor) -> Tensor:
    """The mean over the samples before mixing for those, and after mixing for the rest."""
    late = (at.stationary > 0)[..., None]
    after, before = (
        (part * values).sum(1, keepdim=True) / part.sum(1, keepdim=True).clamp_min(1e-300)
        for part in (mass * late, mass * ~late)
    )
    return torch.where(late, after, before)
