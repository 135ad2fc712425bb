"""What every critic offers the training loop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.policies.actor import Actor, Choices
from nbwpg_torch.stateful import Stateful

SIGNIFICANCE = 3.0  # standard errors within which two values count as tied


@dataclass(frozen=True)
class Evaluation:
    """A critic's view of B policies, at N states with K actions each."""

    choices: Choices
    log_probs: Tensor  # [B, N, K]
    log_correction: Tensor | float  # 0, or -log of the chance of sampling each action
    stationary: Tensor  # [B, N] mu
    deviation: Tensor  # [B, N] H[s0], the visits in excess of mu
    q_b: Tensor  # [B, N, K] up to a constant in each state, like q_1
    q_1: Tensor  # [B, N, K]
    gap_error: Tensor  # [B, N, K] standard error of max q_b - q_b
    gain: Tensor  # [B]
    bias: Tensor  # [B]
    gain_error: Tensor  # [B] standard error
    bias_error: Tensor  # [B] standard error
    td_error: Tensor  # [B] root mean square
    mixing_time: Tensor  # [B] steps that a rollout needs to forget its start

    @cached_property
    def mass(self) -> Tensor:
        """[B, N, K] pi(a | s), or its importance ratio where actions are sampled."""
        return (self.log_probs + self.log_correction).exp()

    @cached_property
    def likeliest(self) -> Tensor:
        """[B, N, 1]."""
        return self.log_probs.argmax(-1, keepdim=True)


class Critic(Stateful, ABC):
    @abstractmethod
    def behaviour(self, actor: Actor, theta: Tensor) -> Any:
        """How the sampler should act to tell this critic about the policies `theta` [B, P]."""

    @abstractmethod
    def rollout_length(self, budget: int) -> Integers:
        """[B] or [B, S] how long those rollouts should be, in a run of `budget` steps."""

    @abstractmethod
    def learn(self, experience: Any) -> None:
        """Take in what the sampler collected."""

    @abstractmethod
    def evaluate(self, actor: Actor, theta: Tensor) -> Evaluation:
        """Evaluate the policies `theta` [B, P]."""

    def untried(self) -> int:
        """How many actions the first run has never taken, in the states that it has reached."""
        return 0
