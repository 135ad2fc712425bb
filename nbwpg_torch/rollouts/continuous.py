"""Experience from a Gymnasium environment with real-valued observations or actions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.rollouts.experience import GymSampler

# observations [L, D], available [L, A], a generator -> actions [L, ...], log probabilities [L]
Behaviour = Callable[[Any, Any, np.random.Generator], tuple[Any, Any]]


class Segments(NamedTuple):
    """[T, L, ...] consecutive steps of L copies of the environment."""

    observation: Tensor
    available: Tensor
    age: Tensor  # steps since the rollout began
    action: Tensor
    log_prob: Tensor  # under the policy that acted
    reward: Tensor
    next_observation: Tensor
    absorbed: Tensor


class ContinuousSampler(GymSampler):
    """The copies step together, so that they share each call of the policy."""

    @property
    def has_time_limit(self) -> bool:
        return any(player.has_time_limit for player in self._players)

    def collect(self, behaviour: Behaviour, steps: int, horizon: Integers) -> Segments:
        rows = []
        for _ in range(steps // self.copies):
            before = ((*player.observation, player.age) for player in self._players)
            observations, available, ages = map(np.array, zip(*before, strict=True))
            actions, log_probs = behaviour(observations, available, self.random)
            after = (
                player.step(self._spaces.decode(action), horizon[0])
                for player, action in zip(self._players, actions, strict=True)
            )
            rewards, following, absorbed = zip(*after, strict=True)
            arrivals = [observation for observation, _ in following]
            rows.append(
                (observations, available, ages, actions, log_probs, rewards, arrivals, absorbed)
            )
        return Segments(*(torch.from_numpy(np.array(part)) for part in zip(*rows, strict=True)))
