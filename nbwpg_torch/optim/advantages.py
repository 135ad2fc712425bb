"""How action values become advantages of unit size, and how boldly a step may follow them.

A finite critic values every action of every state, so gaps can be tested and scaled state by
state. A continuous critic values one noisy sampled action for each state, so they are pooled.
"""

from typing import Any, Protocol

import torch
from torch import Tensor

from nbwpg_torch.critics.critic import SIGNIFICANCE, Evaluation
from nbwpg_torch.optim import schedules, ties

_HUGE = 30.0  # a gap of this many ordinary rewards must not wait for the temperature to fall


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

    def significant(self, at: Evaluation, bias: Tensor, tolerance: Tensor) -> Tensor:
        """The advantage in q_b, with differences that are within the noise removed."""

    def aversion(self, at: Evaluation, advantage: Tensor) -> Tensor:
        """How much further down in log pi each action belongs, for its gap in gain."""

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

    def significant(self, at: Any, bias: Tensor, tolerance: Tensor) -> Tensor:
        return at.centre(-at.gap(at.q_b) * ~ties.tied(at, bias, tolerance))

    def aversion(self, at: Any, advantage: Tensor) -> Tensor:
        """An action's chance falls with the square of a huge gap, so its expected cost vanishes."""
        excess = (at.gap(advantage) / (_HUGE * at.ordinary[:, None, None])).nan_to_num(0.0)
        return 2 * excess.clamp(1.0, 1e13).log()

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return (at.stationary * advantage.amax(-1)).sum(-1)

    def scale(self, at: Evaluation, advantage: Tensor) -> Tensor:
        """The worse actions' typical gap. A geometric mean, so that a rare huge one has no say."""
        gap = at.gap(advantage)
        weights = at.log_probs.masked_fill(gap == 0, -1e300).softmax(-1)
        return weights.xlogy(gap).sum(-1, keepdim=True).exp()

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

    def significant(self, at: Evaluation, bias: Tensor, tolerance: Tensor) -> Tensor:
        return at.q_b * (at.q_b.abs() > SIGNIFICANCE * at.gap_error)

    def gain_on_offer(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return (at.stationary * advantage[..., 0].abs()).sum(-1)

    def scale(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return at.pooled_mean(advantage.abs(), torch.ones_like(advantage))

    def pull(self, at: Evaluation, advantage: Tensor, progress: float) -> Tensor:
        return torch.zeros_like(advantage)

    def aversion(self, at: Evaluation, advantage: Tensor) -> Tensor:
        return torch.zeros_like(advantage)
