"""The model-free step: a natural gradient of the barrier objective, searched on a surrogate.

    solve(F_b + m F_g + (m^2 / beta) grad_g grad_g^T,  grad_b + m grad_g)

Each state's share of the Fisher matrices is the size of its weighted advantages. That frees the
step of the reward's unit, and lets small gaps close as fast as large ones.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from nbwpg_torch.critics import compatible
from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim.advantages import Advantages
from nbwpg_torch.optim.barrier import Barrier
from nbwpg_torch.optim.optimiser import Optimiser, Step
from nbwpg_torch.policies.scores import Scores

_LONGEST = 8.0  # a step of length 1 moves log pi by about 1
_FRACTIONS = torch.tensor([0, 2**-9, 2**-7, 2**-5, 2**-3, 0.25, 0.5, 1], dtype=torch.float64)
_TINY = 1e-300


class NaturalStep(Optimiser):
    saved = ("barrier",)

    def __init__(
        self, runs: int, iterations: int, advantages: Advantages, objective: str, use_q_1: bool
    ) -> None:
        self._iterations, self._rule = iterations, advantages
        self._objective, self._use_q_1 = objective, use_q_1
        self.barrier = Barrier(runs, advantages.stiffness)

    def step(self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int) -> Step:
        rule, progress = self._rule, iteration / self._iterations
        # Each term is a weighting times an advantage: G turns it into the gradient of that name.
        mu, deviation = at.stationary[..., None], at.deviation[..., None]
        advantage, significant = rule.centre(at, at.q_b), rule.significant(at)
        bias = deviation * advantage + self._use_q_1 * mu * rule.centre(at, at.q_1)
        multiplier, slack = self.barrier.update(
            at, rule.gain_on_offer(at, significant), bias.abs().sum((1, 2)), progress
        )
        guarded = self.barrier.active & (self._objective == "barrier")
        bias_phase, multiplier = guarded | (self._objective == "bias"), multiplier * guarded
        gain = multiplier[:, None, None] * mu * significant
        total = torch.where(bias_phase[:, None, None], bias + gain, mu * advantage)
        beta = (multiplier * slack).clamp_min(_TINY)
        direction, length = self._follow(theta, scores, at, total, gain, beta, progress)
        theta = torch.where(length[:, None] > 0, theta + length[:, None] * direction, theta)
        return Step(theta, length, bias_phase, multiplier, slack)

    def _follow(
        self,
        theta: Tensor,
        scores: Scores,
        at: Evaluation,
        total: Tensor,
        gain: Tensor,
        beta: Tensor,
        progress: float,
    ) -> tuple[Tensor, Tensor]:
        """A direction [B, P] and length [B] for the term `total`, of which `gain` is m grad_g's."""
        rule, temperature = self._rule, self._rule.temperature(progress)
        scale, pull = rule.scale(at, total), rule.pull(at, total, progress)

        def unit(term: Tensor) -> Tensor:
            return (term / scale.clamp_min(_TINY)).clamp(-rule.largest, rule.largest)

        target = rule.centre(at, unit(total) - temperature * at.log_probs)
        mass = (at.mass + pull).clamp_min(_TINY)
        targets = torch.stack([at.mass * target + pull, at.mass * rule.centre(at, unit(gain))], -1)
        weighting = (scale * mass).flatten(1)
        direction, change = self._direction(
            scores, weighting, (targets / mass[..., None]).flatten(1, 2), beta
        )

        def surrogate(log_probs: Tensor) -> Tensor:
            """The improvement with the critic held fixed, or -inf beyond the barrier."""
            new_mass = (log_probs + at.log_correction).exp()
            shift, moved = new_mass - at.mass, log_probs - at.log_probs
            gained = shift * target + (pull - temperature * new_mass) * moved
            feasible = (shift * gain).sum((-2, -1)) > -beta  # m * change in gain > -m * slack
            return (scale * gained).sum((-2, -1)).where(feasible, -torch.inf)

        squared = (weighting * change**2).sum(-1) / weighting.sum(-1).clamp_min(_TINY)
        longest = (2 * rule.radius(progress) / squared).sqrt().clamp_max(_LONGEST)
        return direction, _search(scores, theta, direction, longest, surrogate)

    def _direction(
        self, scores: Scores, weighting: Tensor, targets: Tensor, beta: Tensor
    ) -> tuple[Tensor, Tensor]:
        """[B, P] the step, and [B, M] the change in log pi along it.

        The compatible weights are F^-1 times the whole gradient, and F^-1 m grad_g. From those
        two, Sherman and Morrison's formula adds the rank-one term to the preconditioner.
        """
        rule = self._rule
        weights = compatible.fit(scores, weighting, targets, rule.damping, rule.iterations)
        changes = scores.times(weights)
        whole, gain = ((weighting * targets[..., 1])[..., None] * changes).sum(1).T
        mix = torch.stack([torch.ones_like(gain), -whole / (beta + gain)], dim=-1)[..., None]
        return (weights @ mix)[..., 0], (changes @ mix)[..., 0]


def _search(
    scores: Scores,
    theta: Tensor,
    direction: Tensor,
    longest: Tensor,
    surrogate: Callable[[Tensor], Tensor],
) -> Tensor:
    """[B] the best of a few step lengths, one of which is zero."""
    lengths = _FRACTIONS[:, None] * longest
    candidates = theta + lengths[..., None] * direction
    values = surrogate(scores.actor.log_probs(candidates, scores.choices)).nan_to_num(-torch.inf)
    return lengths.gather(0, values.argmax(0, keepdim=True))[0].nan_to_num(0.0)
