"""All that a learner may know of its environment: transitions, and how to ask for more."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import gymnasium
import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.rollouts.player import Player
from nbwpg_torch.rollouts.spaces import Spaces
from nbwpg_torch.stateful import Stateful

COLUMN_TYPES = (np.int32, np.int32, np.float64, np.int32, np.int32)


class Transitions(NamedTuple):
    """[B, T] consecutive steps of B runs on a finite problem. Next state S means termination."""

    state: NDArray[Any]
    action: NDArray[Any]
    reward: NDArray[Any]
    next_state: NDArray[Any]
    age: NDArray[Any]  # steps since the rollout began

    @classmethod
    def from_columns(cls, columns: Iterable[Any]) -> "Transitions":
        return cls(*map(np.ascontiguousarray, columns, COLUMN_TYPES))


class Sampler(Stateful, ABC):
    """Plays B independent runs. A rollout may carry on from one call to the next."""

    available: NDArray[Any]  # [B, S, A] on a finite problem: the actions known to be on offer
    copies = 1  # environments that step together, so a run's steps come in multiples of this

    @abstractmethod
    def collect(self, behaviour: Any, steps: int, horizon: Integers) -> Any:
        """Take `steps` steps in each run, restarting after `horizon` [B] steps of a rollout.

        On a finite problem, `behaviour` is [B, K, S, A]: K policies that take rollouts in turn.
        `horizon` may then be [B, S], to depend on the state that the rollout is in.
        """

    def episode_returns(self) -> list[float]:
        """Returns of the episodes that have finished since the last call."""
        return []

    def cuts_rollouts(self) -> bool:
        """Whether the horizon ends rollouts, so that a longer one would change anything."""
        return True

    def close(self) -> None:
        """Release the environments."""


class GymSampler(Sampler):
    """One run on copies of a Gymnasium environment."""

    saved: ClassVar[tuple[str, ...]] = ("random",)

    def __init__(
        self,
        make: Callable[[], gymnasium.Env],
        spaces: Spaces,
        seed: int,
        restart: bool,
        copies: int,
    ) -> None:
        self.random, self._spaces = np.random.default_rng(seed), spaces
        # `lambda: env` hands over the same object every time, and it can only be played once.
        envs = {id(env.unwrapped): env for env in (make() for _ in range(copies))}.values()
        self._players = [Player(env, self._seed(), spaces.encode, restart) for env in envs]
        self.copies = len(self._players)

    def episode_returns(self) -> list[float]:
        return [value for player in self._players for value in player.take_returns()]

    def cuts_rollouts(self) -> bool:
        return any(player.was_cut for player in self._players)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """An environment's own state cannot be stored, so rollouts start afresh."""
        super().load_state_dict(state)
        for player in self._players:
            player.reset(self._seed())

    def close(self) -> None:
        for player in self._players:
            player.env.close()

    def _seed(self) -> int:
        return int(self.random.integers(2**31))
