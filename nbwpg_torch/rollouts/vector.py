"""A Gymnasium vector environment as a fleet, in any of its autoreset modes."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from nbwpg_torch.mdp.model import Flags
from nbwpg_torch.problems.simulation import Simulation
from nbwpg_torch.rollouts import calls
from nbwpg_torch.rollouts.fleet import Fleet, Outcome, Release, checked_rewards
from nbwpg_torch.rollouts.masks import KEYS, METHOD
from nbwpg_torch.rollouts.spaces import Spaces


class Vector(Fleet):
    def __init__(
        self, env: VectorEnv, pair: Spaces, duration_key: str | None, release: Release
    ) -> None:
        super().__init__([env], env.num_envs, pair, duration_key, release)
        self._env, self._everyone = env, np.arange(self.size)
        inner: Any = env.unwrapped
        mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(inner, "autoreset_mode", mode))
        own = isinstance(inner, SyncVectorEnv | AsyncVectorEnv)
        self.resets_alone = self._mode == AutoresetMode.DISABLED or (own and env is inner)
        # Without shared memory, gymnasium's workers forget that a reset has come first.
        self._resets_twice = isinstance(inner, AsyncVectorEnv) and not inner.shared_memory
        self._method = getattr(env, METHOD, getattr(inner, METHOD, None))
        if own and not self._method and all(inner.call("has_wrapper_attr", METHOD)):
            self._method = lambda: inner.call(METHOD)

    def reset(self, which: Flags, seed: int | None = None) -> None:
        whole = which.all()
        options = {} if whole else {"options": {"reset_mask": which.copy()}}
        observations, infos = calls.reset(self._env, seed=seed, **options)
        self.waiting = self.waiting & (~which | self._resets_twice)
        self._arrive(np.flatnonzero(which), self._unbatched(observations), infos, which)

    def step(self, actions: Any) -> Outcome:
        if isinstance(space := self._spaces.action, spaces.Tuple | spaces.Dict):
            empty: Any = create_empty_array(space, self.size)
            actions = concatenate(space, actions, empty)
        try:
            outcome = self._env.step(actions)
        except Exception as error:
            raise calls.failure("step", error) from error
        calls.check_outcome(outcome)
        observations, infos, real = self._unbatched(outcome[0]), outcome[4], ~self.waiting
        terminated, truncated = (np.array(flags, bool) & real for flags in outcome[2:4])
        ended, same_step = terminated | truncated, self._mode == AutoresetMode.SAME_STEP
        self._arrive(self._everyone, observations, infos, ~ended | same_step, self.resets_alone)
        following, duration = self.observation, self._ones
        if same_step and (cut := np.flatnonzero(truncated)).size:
            following = following.copy()
            following[cut] = self._spaces.observe([infos["final_obs"][copy] for copy in cut])
        if (key := self._duration_key) is not None:
            duration = np.ones(self.size)
            for copy in np.flatnonzero(real).tolist():
                source = infos["final_info"] if same_step and ended[copy] else infos
                duration[copy] = calls.duration_of(_info_of(source, copy, [key]), key)
        if self._mode == AutoresetMode.NEXT_STEP:
            self.waiting = ended
        elif not same_step and ended.any():
            self.reset(ended)
        return Outcome(checked_rewards(outcome[1]), duration, following, terminated, truncated)

    def state_dict(self) -> dict[str, Any]:
        """Only the built-in simulators can be stored."""
        return self._env.state_dict() if isinstance(self._env, Simulation) else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        assert isinstance(self._env, Simulation)
        self._env.load_state_dict(state)
        self._arrive(self._everyone, self._env.observe(), {}, ~self.waiting)

    def _unbatched(self, observations: Any) -> Any:
        if isinstance(self._spaces.observation, spaces.Tuple | spaces.Dict):
            return list(iterate(self._env.observation_space, observations))
        return np.asarray(observations)

    def _arrive(
        self, copies: Any, observations: Any, infos: Any, acting: Flags, may_stop: bool = False
    ) -> None:
        """`acting` marks the copies that will choose an action there, if they do not stop."""
        read = self._spaces.available_next if may_stop else self._spaces.available
        rows, masks = self._spaces.observe(observations), None
        keyed = isinstance(self._spaces.observation, spaces.Dict) or any(
            key in infos for key in KEYS
        )
        if self._spaces.actions and (keyed or self._method):
            own = self._method() if self._method else [None] * self.size
            masks = np.ones((len(copies), self._spaces.action_count), bool)
            for row in np.flatnonzero(acting[copies]):
                copy = copies[row]
                masks[row] = read(observations[copy], _info_of(infos, copy, KEYS), own[copy])
        self._place(copies, rows[copies], masks)


def _info_of(infos: dict[str, Any], copy: int, keys: Any) -> dict[str, Any]:
    """One copy's share of a vector environment's info."""
    held = (
        key for key in keys if key in infos and (f"_{key}" not in infos or infos[f"_{key}"][copy])
    )
    return {key: infos[key][copy] for key in held}
