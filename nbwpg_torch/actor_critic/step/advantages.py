"""How action values become advantages of unit size, and how boldly a step may follow them.

A table values every action of every state, so gaps can be tested and scaled state by state. A
network values one noisy sampled action for each state, so they are pooled.
"""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.actor_critic.step import schedules

Rounds = tuple[tuple[float, ...], ...]


class Advantages(Protocol):
    """The rules of one step. Tensors are [B, N, K] unless stated."""

    largest: float  # advantage, in units of its scale
    longest: float  # step. A length of 1 moves log pi by about an advantage of unit size.
    furthest: float  # that any one log pi may move, to first order
    damping: float
    iterations: int  # of conjugate gradients
    fractions: Rounds  # of the longest step, which the search tries until a round succeeds
    radius: float  # of the trust region: half the mean squared change in log pi
    spread: float  # the weight of the bonus for the likely choices' neighbours
    temperature: float  # the weight of the entropy bonus

    def untied(self, bias: Tensor, tolerance: Tensor) -> Tensor:
        """The advantage in q_b, with ties removed at a cost of at most `tolerance` [B] in gain."""

    def on_offer(self, term: Tensor) -> Tensor:
        """[B] how much following `term` is known to bring."""

    def scale(self, term: Tensor, weighting: Tensor) -> tuple[Tensor, Tensor]:
        """[B, N, 1] the typical size of `term`, whose state weighting is [B, N]; and each state's
        share of the Fisher matrix."""

    def pull(self, term: Tensor, advantage: Tensor) -> Tensor:
        """The weight of a bonus of log pi for each action. `advantage` is `term` over its scale."""

    def aversion(self, advantage: Tensor) -> Tensor:
        """How much further down in log pi each action belongs, for its gap in gain."""


def advantages_of(at: Evaluation, progress: float, batch: float, bias_round: int) -> Advantages:
    """`bias_round` counts from 1 while the barrier is lowered, and is otherwise 0."""
    if at.choices.sampled:
        return SampledAction(at, progress, batch, bias_round)
    return EveryAction(at, progress)


class EveryAction:
    largest, longest, radius = tuning.TABLE_CLIP, tuning.LONGEST_STEP, tuning.TABLE_RADIUS
    furthest, damping, iterations, spread = math.inf, 1e-10, 50, 0.0
    fractions: Rounds = ((2**-9, 2**-7, 2**-5, 2**-3, 0.25, 0.5, 1),)

    def __init__(self, at: Any, progress: float) -> None:
        self._at, self._pull = at, schedules.table_pull(progress)
        self.temperature = schedules.table_temperature(progress)

    def untied(self, bias: Tensor, tolerance: Tensor) -> Tensor:
        at = self._at
        return at.centre(-at.gap(at.q_b) * ~ties.tied(at, bias, tolerance))

    def on_offer(self, term: Tensor) -> Tensor:
        return term.amax(-1).sum(-1)

    def scale(self, term: Tensor, weighting: Tensor) -> tuple[Tensor, Tensor]:
        """The worse actions' typical gap: a geometric mean, so that a rare huge one has no say.

        As the share too, it lets small gaps close as fast as large ones.
        """
        gap = self._at.gap(term)
        weights = self._at.log_probs.masked_fill(gap == 0, -1e300).softmax(-1)
        scale = weights.xlogy(gap).sum(-1, keepdim=True).exp()
        return scale, scale

    def pull(self, term: Tensor, advantage: Tensor) -> Tensor:
        """A policy that is sure of the wrong action has no gradient, but log pi(best) has one."""
        best = ((self._at.gap(term) == 0) & self._at.choices.available).double()
        return self._pull * best / best.sum(-1, keepdim=True)

    def aversion(self, advantage: Tensor) -> Tensor:
        """An action's chance falls with the square of a huge gap, so its expected cost vanishes."""
        excess = self._at.gap(advantage) / (tuning.HUGE_GAP * self._at.ordinary[:, None, None])
        return 2 * excess.nan_to_num(0.0).clamp(1.0, 1e13).log()


class SampledAction:
    fractions: Rounds = ((1,), (0.5,), (0.2,), (0.05,))  # each costs a pass over the batch

    def __init__(self, at: Any, progress: float, batch: float, bias_round: int) -> None:
        samples = at.choices.rows if at.fit.rows else 1  # in a step, as each row is then its own
        self._at = at
        self.radius = schedules.network_radius(progress, batch * samples, at.fit.noisy)
        self.longest = schedules.network_length(progress, at.fit.noisy, samples)
        # Amid noise an outlier may be a rare, dear outcome. Otherwise it is a badly fitted value.
        self.largest = math.inf if at.fit.noisy else tuning.OUTLIER * at.choices.width**0.5
        # The first states are a sliver of the samples, so the radius alone would let them swing.
        self.furthest = tuning.FURTHEST if at.regime is Regime.TRANSIENT else math.inf
        finer = max(at.fit.noisy * bool(at.choices.distribution.amounts), bias_round > 1)
        self.damping = tuning.DAMPING * tuning.FINER_DAMPING**finer
        self.iterations = round(tuning.SOLVER_ITERATIONS + finer * tuning.FINER_ITERATIONS)
        # With less noise, steps can be longer. But copies that share a seed and a sure policy do
        # not differ at all, so the unit must not vanish with their noise, nor the bonus shrink.
        # The policy would then never try another action.
        self._unit = 1 / at.fit.unit_share
        if bias_round:  # but among ties, advantages are small because they are q_1 / m
            self._unit, (self.longest, self.radius) = min(self._unit, 1.0), tuning.LOWERED_STEP
        self.temperature = schedules.network_temperature(progress, at.fit.boldness)
        self._pull = schedules.network_pull(progress)
        has_neighbours = max(at.choices.distribution.axes, default=0) > 2
        self.spread = has_neighbours * schedules.network_spread(progress, bias_round > 1)
        self._reluctance = schedules.network_reluctance(progress)

    def untied(self, bias: Tensor, tolerance: Tensor) -> Tensor:
        return self._at.centre(self._at.q_b)  # one sample can show no tie

    def on_offer(self, term: Tensor) -> Tensor:
        return term.abs().sum((1, 2))  # nor that nothing is left

    def scale(self, term: Tensor, weighting: Tensor) -> tuple[Tensor, Tensor]:
        """Every sample that counts at all has the same share, since each is as noisy as the next.

        A policy that is free to move each state on its own takes the same step under any shares.
        """
        weighting = weighting[..., None] * self._at.gap_error
        share = (weighting > 0).double()
        typical = (term / weighting).nan_to_num(0.0).abs().sum() / share.sum().clamp_min(1)
        if not self._at.fit.rows:  # that is a sum over K parts, and each holds the noise of all K
            typical = typical / term.shape[-1] / self._at.choices.distribution.crowding().sqrt()
        return self._unit * typical * weighting, share * self._at.emphasis * (typical > 0)

    def pull(self, term: Tensor, advantage: Tensor) -> Tensor:
        """A random action that did well has no gradient under a sure policy, but its log pi has."""
        return self._rarity(term) + self._at.explored * advantage.clamp(0, tuning.FOUND_PULL)

    def _rarity(self, term: Tensor) -> Tensor:
        """A bonus for the log of how often each action is taken, over all states together.

        An action that a poor early policy had no use for would otherwise never be sampled again.
        The bonus is bounded, so one that is far worse everywhere still dies out.
        """
        choices = self._at.choices
        part, available, actions = choices.distribution.each_part(
            choices.available[0], choices.actions
        )
        rarity = term.new_zeros(len(actions))
        if (axes := list(part.axes)) and self._pull:
            offers = available[:, : sum(axes)].split(axes, -1)
            for offered, taken in zip(offers, actions.T[: len(axes)].long(), strict=True):
                even = (offered / offered.sum(-1, keepdim=True)).sum(0).double()
                rarity += (even / taken.bincount(minlength=len(even)))[taken]
        pull = (self._pull * rarity).clamp_max(tuning.LARGEST_PULL).view(*term.shape[:2], -1)
        if pull.shape[-1] == term.shape[-1]:
            return pull
        # Waiting may beat the first, random choices, and behind a shut gate they could not improve.
        # It would also tie together rows that answer for themselves, so theirs should stay open.
        acts, share = choices.actions.any(-1).double(), 1.0 if self._at.fit.rows else 0.5
        wanting = max(share / max(float(acts.mean()), 1e-9) - 1, 0.0)
        gate = acts * tuning.GATE_PULL * min(self._pull * wanting, tuning.LARGEST_PULL)
        return torch.cat([pull, gate[None, :, None]], -1)

    def aversion(self, advantage: Tensor) -> Tensor:
        """Waiting shows what is lost by it, but a step that cannot be undone never shows that."""
        return self._reluctance * self._at.commits.expand_as(advantage)
