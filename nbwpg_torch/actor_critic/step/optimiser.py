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


class Lowered(NamedTuple):
    """The barrier in a round of the bias phase, where q_1 has a say."""

    multiplier: float
    round: int  # from 1


class Optimiser(Stateful, ABC):
    lowered: Lowered | None = None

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
