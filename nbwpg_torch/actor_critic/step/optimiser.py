"""What every step rule offers the training loop."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Critic, Evaluation
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.stateful import Stateful


class Step(NamedTuple):
    theta: Tensor  # [B, P] the new parameters
    length: Tensor  # [B]
    bias_phase: Tensor  # [B] bool
    multiplier: Tensor  # [B] m = beta / slack
    slack: Tensor  # [B] g - g* + zeta


class Optimiser(Stateful, ABC):
    plan: "Plan"

    @property
    def finished(self) -> bool:
        """Whether every later step would leave every run where it is."""
        return False

    def stalled(self, at: Evaluation) -> Tensor:
        """[B] whether the final policy, seen in `at`, is stuck with clearly worse actions."""
        return torch.zeros_like(at.gain, dtype=torch.bool)

    @abstractmethod
    def step(self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int) -> Step:
        """Improve `theta` [B, P], given its scores and its evaluation."""


class Plan(NamedTuple):
    """How a run spends its budget of environment steps."""

    iterations: int
    steps: int  # in all
    growth: float = 1.0  # the last batch over the first
    reserve: int = 0  # of the steps, those kept for assessing the final policy
    opening: int = 0  # and those that are spent on the user's rules before the first iteration
    head_start: float = 0.0  # the share of the schedules that a policy from a rule leaves out

    def due(self, iterations: int) -> int:
        """The steps that should have been taken after that many iterations."""
        steps, extra = self.steps - self.reserve - self.opening, self.growth - 1
        if not extra or iterations == self.iterations:
            return self.opening + steps * iterations // self.iterations
        progress = iterations / self.iterations
        return self.opening + int(steps * progress * (2 + extra * progress) / (2 + extra))

    def through(self, iterations: int, taken: int, steps: int, reserve: int) -> "Plan":
        """With another budget, of which that many iterations have already `taken` their part."""
        done = self._replace(steps=10**12, reserve=0, opening=0).due(iterations) / 10**12
        opening = (taken - done * (steps - reserve)) / (1 - done)
        return self._replace(steps=steps, reserve=reserve, opening=int(opening))


class Method(NamedTuple):
    """What a preset puts into the one training loop."""

    critic: Critic
    optimiser: Optimiser
    plan: Plan
