"""What every step rule offers the training loop."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.policies.scores import Scores
from nbwpg_torch.stateful import Stateful


class Step(NamedTuple):
    theta: Tensor  # [B, P] the new parameters
    length: Tensor  # [B]
    bias_phase: Tensor  # [B] bool
    multiplier: Tensor  # [B] m = beta / slack
    slack: Tensor  # [B] g - g* + zeta


class Optimiser(Stateful, ABC):
    @abstractmethod
    def step(self, theta: Tensor, scores: Scores, at: Evaluation, iteration: int) -> Step:
        """Improve `theta` [B, P], given its scores and its evaluation."""
