"""The model-free step: a natural gradient of the barrier objective, searched on a surrogate.

    solve(F_b + m F_g + (m^2 / beta) grad_g grad_g^T,  grad_b + m grad_g)

Each state's share of the two Fisher matrices is scaled by the size of its advantages. That leaves
the gradient as it is, frees the step of the reward's unit, and lets small gaps close as fast as
large ones.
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
        mu, deviation = at.stationary[..., None], at.deviation[..., None]
        advantage, significant = rule.centre(at, at.q_b), rule.significant(at)
        gain_term = mu * significant
        bias_term = deviation * advantage + self._use_q_1 * mu * rule.centre(at, at.q_1)
        multiplier, slack = self.barrier.update(
            at, rule.gain_on_offer(at, significant), bias_term.abs().sum((1, 2)), progress
        )
        guarded = self.barrier.active & (self._objective == "barrier")
        bias_phase, multiplier = guarded | (self._objective == "bias"), multiplier * guarded
        total = bias_term + multiplier[:, None, None] * gain_term
        total = torch.where(bias_phase[:, None, None], total, mu * advantage)

        scale, unit, pull = rule.normalise(at, total, progress)
        temperature = rule.temperature(progress)
        target = rule.centre(at, unit - temperature * at.log_probs)
        mass = (at.mass + pull).clamp_min(1e-300)
        weighting = (scale * mass).flatten(1)
        targets = at.mass * target + pull, at.mass * gain_term / scale.clamp_min(1e-300)
        direction, change = self._direction(
            scores,
            weighting,
            (torch.stack(targets, -1) / mass[..., None]).flatten(1, 2),
            multiplier / slack,
        )

        def surrogate(log_probs: Tensor) -> Tensor:
            """The objective's improvement with the critic held fixed, or -inf if it is refused."""
            moved, new_mass = log_probs - at.log_probs, (log_probs + at.log_correction).exp()
            gained = (new_mass - at.mass) * target + (pull - temperature * new_mass) * moved
            feasible = ((new_mass - at.mass) * gain_term).sum((-2, -1)) > -slack
            return (scale * gained).sum((-2, -1)).where(feasible | ~guarded, -torch.inf)

        squared = (weighting * change**2).sum(-1) / weighting.sum(-1).clamp_min(1e-300)
        longest = (2 * rule.radius(progress) / squared).sqrt().clamp_max(_LONGEST)
        length = _search(scores, theta, direction, longest, surrogate)
        theta = torch.where(length[:, None] > 0, theta + length[:, None] * direction, theta)
        return Step(theta, length, bias_phase, multiplier, slack)

    def _direction(
        self, scores: Scores, weighting: Tensor, targets: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Tensor]:
        """[B, P] the step, and [B, M] the change in log pi along it.

        The compatible weights are F^-1 times the whole gradient and F^-1 grad_g. From those two,
        Sherman and Morrison's formula adds `curvature` * grad_g grad_g^T to the preconditioner.
        """
        weights = compatible.fit(
            scores, weighting, targets, self._rule.damping, self._rule.iterations
        )
        changes = scores.times(weights)
        whole, gain = ((weighting * targets[..., 1])[..., None] * changes).sum(1).T * curvature
        mix = torch.stack([torch.ones_like(gain), -whole / (1 + gain)], dim=-1)[..., None]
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
