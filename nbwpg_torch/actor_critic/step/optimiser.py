"""What every step rule offers the training loop."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.stateful import Stateful


class Step(NamedTuple):
    theta: Tensor  # [B, P] the new parameters
    length: Tensor  # [B]
    bias_phase: Tensor  # [B] bool
    multiplier: Tensor  # [B] m = beta / slack
    slack: Tensor  # [B] g - g* + zeta


class Optimiser(Stateful, ABC):
    # While this is set, the barrier is lowered to this multiplier, so that q_1 has a say.
    lowered_to: float | None = None
    bias_round = 0  # which round of the bias phase that is, from 1

    @property
    def finished(self) -> bool:
        """Whether every later step would leave every run where it is."""
        return False

    def stalled(self, at: Evaluation) -> Tensor:
        """[B] whether the final policy, seen in `at`, is stuck with clearly worse actions."""
        return torch.zeros_like(at.gain, dtype=torch.bool)

    @abstractmethod
    def step(
        self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int, plan: Plan
    ) -> Step:
        """Improve `theta` [B, P], given its scores and its evaluation."""
