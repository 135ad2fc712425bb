"""The model-free step: a natural gradient of the barrier objective, searched on a surrogate.

solve(F_b + m F_g + (m^2 / beta) grad_g grad_g^T,  grad_b + m grad_g)
"""

import torch
from torch import Tensor

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim import ties
from nbwpg_torch.optim.advantages import Advantages
from nbwpg_torch.optim.barrier import Barrier
from nbwpg_torch.optim.gradients import gain_term, post_mixing_term, pre_mixing_term
from nbwpg_torch.optim.optimiser import Optimiser, Step
from nbwpg_torch.optim.surrogate import Surrogate
from nbwpg_torch.policies.scores import Scores


class NaturalStep(Optimiser):
    saved = ("barrier",)

    def __init__(
        self,
        runs: int,
        iterations: int,
        advantages: Advantages,
        objective: str,
        use_q_1: bool,
        tie_tolerance: float | None = None,
    ) -> None:
        self._iterations, self._rule = iterations, advantages
        self._objective, self._use_q_1 = objective, use_q_1
        self._tie_tolerance = tie_tolerance
        self.barrier = Barrier(runs, advantages.stiffness)

    def step(self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int) -> Step:
        rule, progress = self._rule, iteration / self._iterations

        gain = gain_term(at)
        bias = pre_mixing_term(at) + self._use_q_1 * post_mixing_term(at)

        # The barrier guards the gain, except where actions tie in it.
        untied = rule.significant(at, bias, ties.tolerance(at, self._tie_tolerance))
        on_offer = rule.gain_on_offer(at, untied), bias.amax(-1).sum(-1)
        multiplier, slack = self.barrier.update(at, *on_offer, progress)
        guarded = self.barrier.active & (self._objective == "barrier")
        bias_phase, multiplier = guarded | (self._objective == "bias"), multiplier * guarded
        barrier = multiplier[:, None, None] * at.stationary[..., None] * untied

        total = torch.where(bias_phase[:, None, None], bias + barrier, gain)
        aversion = rule.aversion(at, untied) * (self._objective != "bias")
        surrogate = Surrogate(at, rule, total, barrier, aversion, multiplier * slack, progress)
        direction, change = surrogate.natural_direction(scores)
        length = surrogate.best_length(scores, theta, direction, change)
        theta = torch.where(length[:, None] > 0, theta + length[:, None] * direction, theta)
        return Step(theta, length, bias_phase, multiplier, slack)
