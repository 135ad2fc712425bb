"""What every kind of environment offers the collector: copies that step together."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.measures import Measures
from nbwpg_torch.envs.spaces.changes import SpaceWatch
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.wrappers import keeps_statistics
from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Flags, Floats


class Conventions(NamedTuple):
    """How the user wants an environment's steps to be read."""

    on_terminal: str = "absorb"  # or restart, or truncate
    duration_key: str | None = None
    on_truncation: str = "continue"  # or end
    measures: Measures = Measures()

    def is_real_end(self, terminated: Any, truncated: Any) -> Any:
        """Whether a step ends its episode for good, and not as a time limit does."""
        terminated = terminated & (self.on_terminal != "truncate")
        return terminated | (truncated & (self.on_truncation == "end"))


class Step(NamedTuple):
    """[L, ...] one step of every copy. Each field is always filled in."""

    observation: Any  # where the copy is now, which after an ending is the next episode's start
    final_observation: Any  # where the step itself led
    reward: Floats
    duration: Floats  # 1, unless the environment reports it
    mask: Flags  # [L, A] the actions allowed at `observation`, of which a dead end has none
    terminated: Flags
    truncated: Flags
    measures: Floats  # [L, M]


class Envs(ABC):
    """L copies of an environment. One whose episode ends begins the next by itself.

    Observations are encoded by `spaces`. Arrays that have been handed out are never altered.
    """

    observation: Any  # [L, ...] where each copy now is
    info: Any = None  # of the first copy's first step
    env: Any  # the vector environment, or the first copy of a plain one
    time_limit: int | None = None  # the steps after which the environment truncates an episode
    group_size = 1  # how many neighbouring copies get each seed, for common random numbers
    can_share_seeds = True
    resets_alone = True  # whether some copies can be reset while the others go on

    def __init__(self, size: int, spaces: Spaces, conventions: Conventions) -> None:
        self.size, self.spaces, self.conventions = size, spaces, conventions
        self.mask = np.ones((size, spaces.action_count), bool)
        # Some vector environments spend a whole step on a reset. A copy that is `waiting` for one
        # has no valid observation yet, and its next step is no experience.
        self.waiting = np.zeros(size, bool)
        self.watch = SpaceWatch({})
        self._ones, self._no_measures = np.ones(size), np.zeros((size, 0))

    @abstractmethod
    def reset(self, which: Flags, seed: int | None = None) -> None:
        """Begin new episodes in those copies. Copy k gets the seed `seed + k // group_size`."""

    @abstractmethod
    def step(self, actions: Any) -> Step:
        """Take one of the environment's own actions in each copy."""

    @abstractmethod
    def shown(self, copy: int) -> tuple[Any, Any]:
        """The observation at which a copy now is, and its info, as the environment gave them."""

    @abstractmethod
    def close(self) -> None:
        """Release whatever was opened for these copies."""

    @cached_property
    def rescalers(self) -> tuple[str | None, str | None]:
        """The wrappers that rescale the observations, and the rewards, by running statistics."""
        return keeps_statistics(self.env, "observations"), keeps_statistics(self.env, "rewards")

    def share_seeds(self, group_size: int) -> None:
        """From the next seed on."""
        self.group_size = group_size

    def random_state(self) -> Any:
        """The state of the first copy's own generator, where it can be seen."""
        return None

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to carry on later. It is empty if the copies cannot be stored."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise NotImplementedError

    def place(self, copies: Any, observations: Any, masks: Any = None) -> None:
        """Record that those `copies` are at these encoded observations, and with these masks."""
        if len(copies) == self.size:
            self.observation = observations
        else:
            self.observation = self.observation.copy()
            self.observation[copies] = observations
        if masks is not None and len(copies) == self.size:
            self.mask = np.array(masks, bool)
        elif masks is not None:
            self.mask = self.mask.copy()
            self.mask[copies] = masks

    def _encode_step(self, observations: Sequence[Any], terminated: Flags, truncated: Flags) -> Any:
        """[L, ...] the observations that a step led to."""
        try:
            return self.spaces.observe(observations)
        except EnvironmentFault:
            each = zip(observations, terminated, truncated, self.observation, strict=True)
            return np.array([self._encode_one(*parts) for parts in each])

    def _encode_one(self, observation: Any, terminated: bool, truncated: bool, before: Any) -> Any:
        """Nothing follows a termination, so `before` replaces an invalid observation there."""
        try:
            return self.spaces.encode(observation)
        except EnvironmentFault as fault:
            if self.conventions.is_real_end(terminated, truncated):
                return before
            if not (terminated or truncated):
                raise
            raise EnvironmentFault(
                f"{fault} It is the last observation of an episode that a time limit cut short. "
                "The task goes on from there, so it must be valid. Widen the observation space to "
                "hold it or, if the task really ends there, add --on-truncation end."
            ) from None
