"""The model-free step: a natural gradient of the barrier objective, searched on a surrogate.

solve(F_b + m F_g + (m^2 / beta) grad_g grad_g^T,  grad_b + m grad_g)
"""

import torch
from torch import Tensor

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim import ties
from nbwpg_torch.optim.advantages import advantages_of
from nbwpg_torch.optim.barrier import Barrier
from nbwpg_torch.optim.gradients import gain_term, post_mixing_term, pre_mixing_term
from nbwpg_torch.optim.optimiser import Optimiser, Plan, Step
from nbwpg_torch.optim.surrogate import Objective, Surrogate
from nbwpg_torch.policies.scores import Scores


class NaturalStep(Optimiser):
    saved = ("barrier",)

    def __init__(
        self, runs: int, plan: Plan, objective: str, use_q_1: bool, tie_tolerance: float | None
    ) -> None:
        self._plan, self._objective = plan, objective
        self._use_q_1, self._tie_tolerance = use_q_1, tie_tolerance
        self.barrier = Barrier(runs)

    def step(self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int) -> Step:
        progress = iteration / self._plan.iterations
        rule = advantages_of(at, progress, self._plan.steps / self._plan.iterations)

        # The terms whose sums against the scores are the gradients of gain and bias.
        gain = gain_term(at)
        bias = pre_mixing_term(at) + self._use_q_1 * post_mixing_term(at)

        # The barrier guards the gain, except where actions tie in it.
        untied = rule.untied(bias, ties.tolerance(at, self._tie_tolerance))
        guard = at.stationary[..., None] * untied
        m, slack = self.barrier.update(at, rule.on_offer(guard), rule.on_offer(bias), progress)
        guarded = self.barrier.active & (self._objective == "barrier")
        bias_phase, m = guarded | (self._objective == "bias"), m * guarded
        guard = m[:, None, None] * guard
        objective = Objective(
            term=torch.where(bias_phase[:, None, None], bias + guard, gain),
            weighting=at.stationary
            + bias_phase[:, None] * (at.deviation + m[:, None] * at.stationary).abs(),
            guard=guard,
            beta=m * slack,
            aversion=rule.aversion(untied) * (self._objective != "bias"),
        )

        # The compatible solve gives the direction, and a search on the surrogate the length.
        surrogate = Surrogate(objective, scores, at, rule)
        direction = surrogate.natural_direction()
        length = surrogate.best_length(theta, direction)
        theta = torch.where(length[:, None] > 0, theta + length[:, None] * direction, theta)
        return Step(theta, length, bias_phase, m, slack)
