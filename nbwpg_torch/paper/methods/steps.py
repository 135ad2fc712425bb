"""The paper's step rules: ascent on one objective, and Algorithm 1's gain, then bias-barrier."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.actor_critic.step.optimiser import Optimiser, Step
from nbwpg_torch.paper.methods.derivatives import Derivatives, Landscape, Point
from nbwpg_torch.paper.methods.line_search import backtrack
from nbwpg_torch.paper.methods.objectives import (
    SLACK,
    Bias,
    BiasBarrier,
    Gain,
    Objective,
    Penalised,
)
from nbwpg_torch.paper.methods.oracle import ExactEvaluation
from nbwpg_torch.paper.methods.preconditioners import solve

GAIN_TOLERANCE = 1e-4  # epsilon, on the norm of the gain gradient
BETA_DIVISOR = 10
DAMPING = 1e-12


@dataclass(frozen=True)
class Ascent:
    """theta + alpha C^-1 grad. Only the direction is ever sampled; the search is exact."""

    landscape: Landscape
    preconditioner: str
    post_mixing: str
    sampled: bool

    def __call__(self, objective: Objective, point: Point) -> tuple[Tensor, Tensor]:
        """[B, P] the new parameters, and [B] the step lengths."""
        exact = Derivatives(point)
        used = Derivatives(point, sampled=True) if self.sampled else exact
        direction = solve(
            objective.preconditioner(used, self.preconditioner),
            objective.gradient(used, self.post_mixing),
            self._damping(),
            self._basis(point.scores),
        )
        length = backtrack(
            lambda theta, runs: objective.value(self.landscape, theta, runs),
            point.theta,
            objective.current(point),
            direction,
            objective.gradient(exact, "q1"),
        )
        moved = point.theta + length[:, None] * direction
        return moved.where(length[:, None] > 0, point.theta), length

    def _damping(self) -> float:
        """Enough to drown the rounding in the scores, which is coarser in a float32 module."""
        parameters = self.landscape.actor.trainable.values()
        return max(DAMPING, *(100 * torch.finfo(part.dtype).eps for part in parameters))

    def _basis(self, scores: Scores) -> Tensor | None:
        """A network has more parameters than scores, and a Fisher lies in the scores' span."""
        _, rows, columns = scores.shape
        if columns <= rows or self.preconditioner in ("identity", "hessian"):
            return None
        return torch.linalg.qr(scores.matrix.mT).Q


class PaperStep(Optimiser):
    """A run is `settled` once an exact step fails, because every later one would too."""

    def __init__(self, runs: int, ascent: Ascent) -> None:
        self._ascent = ascent
        self.settled = torch.zeros(runs, dtype=torch.bool)

    @property
    def finished(self) -> bool:
        return bool(self.settled.all())

    def _climb(
        self, ascent: Ascent, objective: Objective, at: Evaluation, runs: Tensor, step: Step
    ) -> None:
        """Move `runs` in `step`."""
        if len(runs):
            step.theta[runs], step.length[runs] = ascent(objective, self._point(step, at, runs))
            self.settled[runs] = (step.length[runs] == 0) & (not ascent.sampled)

    def _point(self, step: Step, at: Evaluation, runs: Tensor) -> Point:
        assert isinstance(at, ExactEvaluation)
        return Point(self._ascent.landscape, step.theta, at, runs)


class SingleObjective(PaperStep):
    saved = ("settled",)

    def __init__(self, runs: int, ascent: Ascent, objective: Objective) -> None:
        super().__init__(runs, ascent)
        self._objective = objective

    def step(
        self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int, plan: Plan
    ) -> Step:
        zero = torch.zeros_like(at.gain)
        bias_phase = torch.full_like(self.settled, isinstance(self._objective, Bias | Penalised))
        step = Step(theta.clone(), zero.clone(), bias_phase, zero, zero + SLACK)
        self._climb(self._ascent, self._objective, at, _indices(~self.settled), step)
        return step


class GainThenBarrier(PaperStep):
    """Algorithm 1. Its gain phase is exact even where the bias phase is sampled."""

    saved = ("settled", "converged", "best_gain", "beta")

    def __init__(self, runs: int, ascent: Ascent, beta: float, inner_iterations: int) -> None:
        super().__init__(runs, ascent)
        self._gain_ascent = Ascent(ascent.landscape, "sampling", "none", sampled=False)
        self._inner_iterations = inner_iterations
        self.converged = torch.zeros(runs, dtype=torch.bool)  # whether the gain phase is over
        self.best_gain = torch.zeros(runs, dtype=torch.float64)  # g*
        self.beta = torch.full((runs,), beta, dtype=torch.float64)

    def step(
        self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int, plan: Plan
    ) -> Step:
        bias_phase = self.converged.clone()
        if iteration and iteration % self._inner_iterations == 0:
            self.beta = torch.where(bias_phase, self.beta / BETA_DIVISOR, self.beta)
            self.settled = self.settled & ~bias_phase
        slack = (at.gain - self.best_gain).where(bias_phase, 0.0) + SLACK
        multiplier = bias_phase * self.beta / slack
        step = Step(theta.clone(), torch.zeros_like(slack), bias_phase, multiplier, slack)

        if len(runs := _indices(~bias_phase & ~self.settled)):
            gradient = Derivatives(self._point(step, at, runs)).gain_gradient
            flat = gradient.norm(dim=-1) < GAIN_TOLERANCE
            self.converged[runs], self.best_gain[runs] = flat, at.gain[runs]
            self._climb(self._gain_ascent, Gain(), at, runs[~flat], step)
        runs = _indices(bias_phase & ~self.settled)
        self._climb(
            self._ascent, BiasBarrier(self.beta[runs], self.best_gain[runs]), at, runs, step
        )
        return step


def _indices(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]
