"""Copies of an environment that step together, so that they share each call of the policy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.rollouts import calls
from nbwpg_torch.rollouts.masks import mask_method
from nbwpg_torch.rollouts.spaces import Spaces
from nbwpg_torch.stateful import Stateful

Release = Callable[[Any], None]  # what to do with an environment at the end


class Outcome(NamedTuple):
    """[L, ...] one step of every copy."""

    reward: Floats
    duration: Floats
    following: Any  # the observation that the step led to, even if its episode then ended
    terminated: Flags
    truncated: Flags


class Fleet(Stateful, ABC):
    """L copies. One whose episode ends begins the next by itself."""

    observation: Any  # [L, ...] where each copy now is, encoded
    resets_alone = True  # whether some copies can be reset while the others go on

    def __init__(
        self, envs: list[Any], size: int, spaces: Spaces, duration_key: str | None, release: Release
    ) -> None:
        self.envs, self._release = envs, release
        self.size, self._spaces, self._duration_key = size, spaces, duration_key
        self.available = np.ones((size, spaces.action_count), bool)
        self.waiting = np.zeros(size, bool)  # whose next step is only a reset
        self._ones = np.ones(size)

    @abstractmethod
    def reset(self, which: Flags, seed: int | None = None) -> None:
        """Begin new episodes. It replaces `observation` and `available`, and never alters them."""

    @abstractmethod
    def step(self, actions: Any) -> Outcome:
        """With the environment's own actions. It too replaces those two."""

    @property
    def time_limit(self) -> int | None:
        layer = env = self.envs[0]
        if isinstance(env.unwrapped, gymnasium.vector.SyncVectorEnv):
            layer = env = env.unwrapped.envs[0]
        while isinstance(layer, gymnasium.Wrapper):
            if isinstance(layer, gymnasium.wrappers.TimeLimit):
                return int(layer._max_episode_steps)
            layer = layer.env
        return env.spec and env.spec.max_episode_steps

    def close(self) -> None:
        for env in self.envs:
            self._release(env)

    def _place(self, copies: Any, rows: Any, masks: Any) -> None:
        """Put those `copies` at the encoded `rows`, with a mask for each or else None."""
        if len(copies) == self.size:
            self.observation = rows
        else:
            self.observation = self.observation.copy()
            self.observation[copies] = rows
        if masks is not None:
            self.available = self.available.copy()
            self.available[copies] = masks


class Copies(Fleet):
    """Of a plain environment. gymnasium's SyncVectorEnv would cost several times more a step."""

    def __init__(
        self, envs: list[gymnasium.Env], spaces: Spaces, duration_key: str | None, release: Release
    ) -> None:
        super().__init__(envs, len(envs), spaces, duration_key, release)
        self._steps = [env.step for env in envs]
        self._methods = [mask_method(env) for env in envs]
        keyed = isinstance(spaces.observation, gymnasium.spaces.Dict)
        self._masked = bool(spaces.actions and (keyed or any(self._methods)))

    def reset(self, which: Flags, seed: int | None = None) -> None:
        copies = np.flatnonzero(which).tolist()
        seeds = [None if seed is None else seed + copy for copy in copies]
        starts = [calls.reset(self.envs[c], seed=s) for c, s in zip(copies, seeds, strict=True)]
        observations, infos = zip(*starts, strict=True)
        masks = self._masks(copies, observations, infos, self._spaces.available)
        self._place(copies, self._spaces.observe(observations), masks)

    def step(self, actions: Any) -> Outcome:
        if getattr(actions, "ndim", 0) == 1 and self._spaces.actions:
            actions = actions.tolist()  # Python's own integers are quicker
        try:
            outcomes = [step(action) for step, action in zip(self._steps, actions, strict=True)]
        except Exception as error:
            raise calls.failure("step", error) from error
        calls.check_outcome(outcomes[0])
        observations, rewards, stops, limits, infos = zip(*outcomes, strict=True)
        duration, key = self._ones, self._duration_key
        if key is not None:
            duration = np.array([calls.duration_of(info, key) for info in infos])
        terminated, truncated = (
            np.array(flags, bool).reshape(self.size) for flags in (stops, limits)
        )
        ended, copies = terminated | truncated, list(range(self.size))
        try:
            following = self._spaces.observe(observations)
        except EnvironmentFault:  # what follows a termination need not be an observation
            following = self.observation.copy()
            for copy in np.flatnonzero(~terminated):
                following[copy] = self._spaces.observe([observations[copy]])[0]
        self.observation = following
        if any_ended := ended.any():
            copies = np.flatnonzero(~ended).tolist()
            observations, infos = ([part[c] for c in copies] for part in (observations, infos))
        read = self._spaces.available_next
        if copies and (masks := self._masks(copies, observations, infos, read)) is not None:
            self._place(copies, following[copies], masks)
        if any_ended:
            self.reset(ended)
        return Outcome(checked_rewards(rewards), duration, following, terminated, truncated)

    def _masks(
        self, copies: list[int], observations: Any, infos: Any, read: Callable[..., Flags]
    ) -> list[Flags] | None:
        if self._spaces.actions and not self._masked and any(infos):
            self._masked = any(
                info and ("action_mask" in info or "action_masks" in info) for info in infos
            )
        if not self._masked:
            return None
        try:
            own = [method and method() for method in map(self._methods.__getitem__, copies)]
        except Exception as error:
            raise calls.failure("action_masks", error) from error
        return list(map(read, observations, infos, own))


def checked_rewards(rewards: Any) -> Floats:
    try:
        values = np.array(rewards, dtype=float).reshape(len(rewards))
        if np.isfinite(values).all():
            return values
    except (TypeError, ValueError, RuntimeError):
        pass
    return np.array([calls.reward_of(reward) for reward in rewards])  # it names the fault
