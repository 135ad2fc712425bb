"""How action values become advantages of unit size, and how boldly a step may follow them.

A finite critic values every action of every state, so gaps can be tested and scaled state by
state. A continuous critic values one noisy sampled action for each state, so they are pooled.
"""

from typing import Protocol

import torch
from torch import Tensor

from nbwpg_torch.critics.critic import SIGNIFICANCE, Evaluation
from nbwpg_torch.optim import schedules

_POOLED_SIGNIFICANCE = 4.0  # standard errors; above SIGNIFICANCE, so one tie never reaches it


class Advantages(Protocol):
    """Tensors are [B, N, K] unless stated. `progress` runs from 0 to 1."""

    stiffness: float  # see Barrier
    largest: float  # advantage, in units of its scale; an outlier would use up the trust region
    damping: float
    iterations: int  # of conjugate gradients

    def radius(self, progress: float) -> float:
        """Of the trust region: half the mean squared change in log pi."""

    def temperature(self, progress: float) -> float:
        """The weight of the entropy bonus."""

    def significant(self, at: Evaluation) -> Tensor:
        """The advantage in q_b, with differences that are within the noise removed."""

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        """[B] the size of the gain that following `advantage` could bring."""

    def scale(self, at: Evaluation, advantage: Tensor) -> Tensor:
        """[B, N, 1] the typical size of `advantage`."""

    def pull(self, at: Evaluation, advantage: Tensor, progress: float) -> Tensor:
        """The weight of a bonus of log pi for each action."""


class EveryAction:
    stiffness, largest, damping, iterations = 100.0, 2.0, 1e-10, 50

    def radius(self, progress: float) -> float:
        return 4.0

    def temperature(self, progress: float) -> float:
        return schedules.table_temperature(progress)

    def significant(self, at: Evaluation) -> Tensor:
        gap = at.gap(at.q_b)
        # In a large problem, gaps that are each within the noise add up to a loss that is not.
        # The threshold narrows by as much as that sum exceeds its own limit.
        tied = at.stationary[..., None] * (gap <= SIGNIFICANCE * at.gap_error)
        loss, noise = (tied * gap).amax(-1).sum(-1), (tied * at.gap_error).amax(-1).norm(dim=-1)
        narrowing = (_POOLED_SIGNIFICANCE * noise / loss).nan_to_num(1.0).clamp_max(1.0)
        threshold = SIGNIFICANCE * narrowing[:, None, None] * at.gap_error
        return at.centre(-gap * (gap > threshold))

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return (at.stationary * advantage.amax(-1)).sum(-1)

    def scale(self, at: Evaluation, advantage: Tensor) -> Tensor:
        """The mean gap of the worse actions, which does not fade as they become rare."""
        gap = at.gap(advantage)
        weights = at.log_probs.masked_fill(gap == 0, -1e300)
        weights = (weights - weights.amax(-1, keepdim=True)).exp()
        return (weights * gap).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True)

    def pull(self, at: Evaluation, advantage: Tensor, progress: float) -> Tensor:
        """A policy that is sure of the wrong action has no gradient, but log pi(best) has one."""
        best = ((at.gap(advantage) == 0) & at.choices.available).double()
        return schedules.table_pull(progress) * best / best.sum(-1, keepdim=True)


class SampledAction:
    stiffness, largest, damping, iterations = 1.0, 10.0, 0.05, 15

    def radius(self, progress: float) -> float:
        return schedules.network_radius(progress)

    def temperature(self, progress: float) -> float:
        return schedules.network_temperature(progress)

    def significant(self, at: Evaluation) -> Tensor:
        return at.q_b * (at.q_b.abs() > SIGNIFICANCE * at.gap_error)

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return (at.stationary * advantage[..., 0].abs()).sum(-1)

    def scale(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return at.pooled_mean(advantage.abs(), torch.ones_like(advantage))

    def pull(self, at: Evaluation, advantage: Tensor, progress: float) -> Tensor:
        return torch.zeros_like(advantage)
