"""What every critic offers the training loop."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.policies.networks.actor import Choices, Parameters
from nbwpg_torch.policies.policy import Policy, Visited
from nbwpg_torch.stateful import Stateful


@dataclass(frozen=True)
class Evaluation:
    """A critic's view of B policies, at N states with K actions each."""

    regime: Regime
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
    spread: Tensor  # [B] the mean of |r - g| in the long run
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

    @cached_property
    def indistinct(self) -> Tensor:
        """[B, N, K] the actions that q_b cannot tell from the best."""
        return (self.gap(self.q_b) <= tuning.SIGNIFICANCE * self.gap_error) & self.choices.available

    def gap(self, values: Tensor) -> Tensor:
        """[B, N, K] how far each available action falls short of the state's best."""
        available = self.choices.available
        best = values.masked_fill(~available, -torch.inf).amax(-1, keepdim=True)
        return (best - values) * available

    def centre(self, values: Tensor) -> Tensor:
        """[B, N, K] `values` less their mean under the policy."""
        if self.choices.sampled:
            return values - self.pooled_mean(values, self.mass)
        # Measuring from the likeliest action keeps a near-certain one's advantage from rounding.
        values = values - values.gather(-1, self.likeliest)
        return (values - (self.mass * values).sum(-1, keepdim=True)) * self.choices.available

    def pooled_mean(self, values: Tensor, mass: Tensor) -> Tensor:
        """The mean over the samples before mixing for those, and after mixing for the rest."""
        late = (self.stationary > 0)[..., None]
        after, before = (
            (part * values).sum(1, keepdim=True) / part.sum(1, keepdim=True).clamp_min(1e-300)
            for part in (mass * late, mass * ~late)
        )
        return torch.where(late, after, before)


class Levels(NamedTuple):
    """[1 + M] the reward and each measure of one policy: as rates, or as totals if episodes end."""

    values: Floats
    errors: Floats  # standard errors
    steps: float  # in an episode, or in a unit of time
    are_totals: bool


class Sampling(NamedTuple):
    """What a critic is told of how its steps are collected."""

    budget: int  # the run's steps
    copies: int = 1  # of the environment
    traits: Traits = Traits()
    group_size: int = 1  # the copies that now share each seed
    group_on_offer: int = 1  # and the number that could
    starts: Any = None  # the latest first observations
    owners: Any = None  # the copy that took each step of the last batch
    is_varied: bool = False  # whether each rollout draws arguments that the policy is not told
    lowered: bool = False  # whether the barrier is, so that the policy will change quickly


class Request(NamedTuple):
    """What a critic wants sampled next."""

    policy: Policy
    rollout_length: Integers  # by run, by state or by copy, as `Sampler.collect` takes it
    group_size: int = 1  # how many copies should share each seed, for common random numbers


class Critic(Stateful, ABC):
    prices: Floats = np.zeros(0)  # [M] what a unit of each measure takes off the reward

    @property
    def has_table(self) -> bool:
        """Whether it now values every action of every state."""
        return True

    @property
    def keeps_table(self) -> bool:
        """Whether it has a table, and will have one to the end of the run."""
        return self.has_table

    @abstractmethod
    def request(self, parameters: Parameters, sampling: Sampling) -> Request:
        """The steps that would tell it most about these policies. Asking changes nothing."""

    @abstractmethod
    def learn(self, experience: Any, sampling: Sampling) -> None:
        """Take in what was collected."""

    @abstractmethod
    def evaluate(self, parameters: Parameters) -> Evaluation:
        """It changes nothing, so looking at a run cannot alter it."""

    def adapt(self, at: Any) -> None:
        """Prepare for the next batch, given this critic's own latest evaluation."""

    def levels(self, parameters: Parameters) -> Levels:
        """Without the prices. A table gives those of the likeliest actions."""
        raise NotImplementedError

    def charge(self, prices: Floats) -> None:
        """Value all the steps, past ones too, at these prices from now on."""
        self.prices = prices

    def surprises(self, at: Any) -> list[tuple[float, float]]:
        """For each run, the largest TD errors that its likely actions met: below 0, and above."""
        return [(0.0, 0.0)] * len(at.gain)

    def visited(self, parameters: Parameters) -> Visited | None:
        """Where the first policy goes, if any steps have shown that."""
        return None

    def states_seen(self) -> Integers:
        """Those in which the first run has acted, where states are finite."""
        return np.zeros(0, np.int64)

    def untried(self) -> int:
        """How many actions the first run has never taken, in the states that it has reached."""
        return 0
