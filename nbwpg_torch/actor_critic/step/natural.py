"""The model-free step: a natural gradient of the barrier objective, searched on a surrogate.

solve(F_b + m F_g + (m^2 / beta) grad_g grad_g^T,  grad_b + m grad_g)
"""

from dataclasses import replace

import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.barrier import Barrier, warm_up
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.gradients import gain_term, post_mixing_term, pre_mixing_term
from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.actor_critic.step import damping, stalls
from nbwpg_torch.actor_critic.step.advantages import advantages_of
from nbwpg_torch.actor_critic.step.optimiser import Optimiser, Step
from nbwpg_torch.actor_critic.step.surrogate import Objective, Surrogate


class NaturalStep(Optimiser):
    saved = ("barrier", "damping", "shortfall")

    def __init__(
        self, runs: int, objective: str, use_q_1: bool, tie_tolerance: float | None
    ) -> None:
        self._objective = objective
        self._use_q_1, self._tie_tolerance = use_q_1, tie_tolerance
        self.barrier = Barrier(runs)
        self.damping = torch.full((runs,), damping.LEAST, dtype=torch.float64)
        self.shortfall = torch.zeros(runs, dtype=torch.float64)  # as the run's last part began

    def stalled(self, at: Evaluation) -> Tensor:
        return stalls.stalled(self.shortfall, self._shortfall(at))

    def step(
        self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int, plan: Plan
    ) -> Step:
        progress = iteration / plan.iterations
        waits = bool(plan.head_start) and progress < tuning.WARM_UP
        progress += plan.head_start * (1 - progress)
        bias_round = self.lowered.round if self.lowered else 0
        rule = advantages_of(at, progress, plan.steps / plan.iterations, bias_round)
        if iteration == stalls.watched_from(plan.iterations):
            self.shortfall = self._shortfall(at)

        # The terms whose sums against the scores are the gradients of gain and bias.
        gain = gain_term(at)
        bias = pre_mixing_term(at) + self._use_q_1 * post_mixing_term(at)

        # The barrier guards the gain, except where actions tie in it.
        untied = rule.untied(bias, ties.tolerance(at, self._tie_tolerance))
        guard = at.stationary[..., None] * untied
        m, slack = self.barrier.update(at, rule.on_offer(guard), rule.on_offer(bias), progress)
        if self.lowered:
            m = self.lowered.multiplier + warm_up(at)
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

        moving = torch.full_like(bias_phase, not waits)
        theta, length = self._climb(theta, Surrogate(objective, scores, at, rule), moving)

        # A network whose states look alike needs more steps than a short run has batches. So one
        # that is held back by its damping, and is clearly behind, steps again on the same values.
        for _ in range(tuning.CATCH_UP * (progress >= tuning.PATIENCE and not at.choices.sampled)):
            if not (moving := moving & (self.damping > damping.LEAST)).any():
                break
            now = replace(at, log_probs=scores.actor.log_probs(theta, at.choices))
            if not (moving := moving & (self._shortfall(now) > tuning.BEHIND)).any():
                break
            # The barrier's slack is shared by all the steps on one batch.
            left = objective.beta + ((now.mass - at.mass) * guard).sum((1, 2))
            scores = Scores(scores.actor, theta, at.choices)
            surrogate = Surrogate(objective._replace(beta=left), scores, now, rule)
            theta, _ = self._climb(theta, surrogate, moving)
        return Step(theta, length, bias_phase, m, slack)

    def _climb(self, theta: Tensor, surrogate: Surrogate, moving: Tensor) -> tuple[Tensor, Tensor]:
        """The new parameters of the `moving` [B] runs, and the length of their step.

        The compatible solve gives the direction, and a search on the surrogate the length.
        """
        direction = surrogate.natural_direction(self.damping)
        length, fidelity = surrogate.search(theta, direction)
        self.damping = damping.adapted(self.damping, fidelity).where(moving, self.damping)
        moved = theta + length[:, None] * direction
        return moved.where((moving & (length > 0))[:, None], theta), length

    def _shortfall(self, at: Evaluation) -> Tensor:
        # The bias alone may rightly prefer an action that is worse in q_b.
        return stalls.shortfall(at, self._objective == "barrier") * (self._objective != "bias")
