"""A Gymnasium vector environment, in any of its autoreset modes."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces as gym
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from nbwpg_torch.envs import calls
from nbwpg_torch.envs.interface import Conventions, Envs, Step
from nbwpg_torch.envs.spaces.changes import SpaceWatch
from nbwpg_torch.envs.spaces.description import describe
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.masks import METHOD, key_kind
from nbwpg_torch.envs.wrappers import copies_have, time_limit_of
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.problems.simulation import Simulation

_LIMIT = "_max_episode_steps"  # where a TimeLimit wrapper keeps its limit


class VectorEnvs(Envs):
    def __init__(
        self, env: VectorEnv, spaces: Spaces, conventions: Conventions, release: calls.Release
    ) -> None:
        super().__init__(env.num_envs, spaces, conventions)
        self.env, self._release, self._everyone = env, release, np.arange(self.size)
        self._shown: list[Any] = [None] * self.size  # for each copy, the last batch that held it
        inner: Any = env.unwrapped
        mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(inner, "autoreset_mode", mode))
        bare = env is inner and isinstance(inner, SyncVectorEnv | AsyncVectorEnv)
        self.resets_alone = self._mode == AutoresetMode.DISABLED or bare
        # Other kinds take only one seed for all their copies.
        self.can_share_seeds = isinstance(inner, SyncVectorEnv | AsyncVectorEnv | Simulation)
        # Without shared memory, Gymnasium's workers forget that a reset has come first.
        self._resets_twice = isinstance(inner, AsyncVectorEnv) and not inner.shared_memory
        self._method = getattr(env, METHOD, getattr(inner, METHOD, None))
        if not self._method and copies_have(inner, METHOD):
            self._method = lambda: inner.call(METHOD)
        self.time_limit = time_limit_of(env)
        if not self.time_limit and copies_have(inner, _LIMIT):  # they may be in other processes
            self.time_limit = inner.call(_LIMIT)[0]
        if copies_have(inner, "action_space"):  # a wrapper may show another space than theirs
            first = {name: describe(inner.call(name)[0]) for name in spaces.declared}
            self.watch = SpaceWatch(first, inner.call)
        inner._add_info = _exactly(inner, (conventions.duration_key, *conventions.measures.keys))

    def reset(self, which: Flags, seed: int | None = None) -> None:
        options = {} if which.all() else {"options": {"reset_mask": which.copy()}}
        seeds: Any = seed
        if seed is not None and self.group_size > 1 and not isinstance(self.env, Simulation):
            seeds = (seed + self._everyone // self.group_size).tolist()
        observations, infos = calls.reset(self.env, seed=seeds, **options)
        self.waiting = self.waiting & (~which | self._resets_twice)
        copies, observations = np.flatnonzero(which), self._unbatched(observations)
        for copy in copies.tolist():
            self._shown[copy] = observations, infos
        rows = self.spaces.observe([observations[copy] for copy in copies])
        masks = self._masks(observations, infos, which, which)
        self.place(copies, rows, None if masks is None else masks[copies])

    def step(self, actions: Any) -> Step:
        if isinstance(space := self.spaces.action, gym.Tuple | gym.Dict):
            empty: Any = create_empty_array(space, self.size)
            actions = concatenate(space, actions, empty)
        try:
            outcome = self.env.step(actions)
        except Exception as error:
            raise calls.failure("step", error) from error
        calls.check_outcome(outcome)
        self.watch.see_step()
        observations, infos, real = self._unbatched(outcome[0]), outcome[4], ~self.waiting
        terminated, truncated = (calls.flags_of(flags) & real for flags in outcome[2:4])
        ended, self._shown = terminated | truncated, [(observations, infos)] * self.size
        moved_on = ended & (self._mode == AutoresetMode.SAME_STEP)  # these show their next start
        if moved_on.any():
            last = [
                infos["final_obs"][k] if moved_on[k] else observations[k] for k in self._everyone
            ]
            final = self._encode_step(last, terminated, truncated)
            rows = self.spaces.observe(observations)
        else:
            final = rows = self._encode_step(observations, terminated, truncated)
        masks = self._masks(observations, infos, ~ended | moved_on, moved_on | ~real)
        self.place(self._everyone, rows, masks)
        duration = self._ones
        if (key := self.conventions.duration_key) is not None:
            duration = np.ones(self.size)
            for copy in np.flatnonzero(real).tolist():
                source = infos["final_info"] if moved_on[copy] else infos
                duration[copy] = calls.duration_of(_info_of(source, copy), key)
        reward = calls.rewards_of(outcome[1])
        if self.info is None:
            self.info = _info_of((infos["final_info"] if moved_on[0] else infos) or {}, 0)
        measures = self._no_measures
        if self.conventions.measures.keys:
            measures = self._measures(infos, reward, real, moved_on)
        if self._mode == AutoresetMode.NEXT_STEP:
            self.waiting = ended
        elif self._mode == AutoresetMode.DISABLED and ended.any():
            self.reset(ended)
        return Step(
            self.observation, final, reward, duration, self.mask, terminated, truncated, measures
        )

    def share_seeds(self, group_size: int) -> None:
        self.group_size = group_size
        if isinstance(self.env, Simulation):
            self.env.group_size = group_size

    def shown(self, copy: int) -> tuple[Any, Any]:
        observations, infos = self._shown[copy]
        return observations[copy], _info_of(infos or {}, copy)

    def close(self) -> None:
        vars(self.env.unwrapped).pop("_add_info", None)
        self._release(self.env)

    def state_dict(self) -> dict[str, Any]:
        """Only the built-in simulators can be stored."""
        return self.env.state_dict() if isinstance(self.env, Simulation) else {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        assert isinstance(self.env, Simulation)
        self.env.load_state_dict(state)
        observations, everyone = self.env.observe(), ~self.waiting
        masks = self._masks(observations, {}, everyone, everyone)
        self.place(self._everyone, self.spaces.observe(observations), masks)

    def _unbatched(self, observations: Any) -> Any:
        if isinstance(self.spaces.observation, gym.Tuple | gym.Dict):
            return list(iterate(self.env.observation_space, observations))
        return np.asarray(observations)

    def _measures(self, infos: Any, reward: Floats, real: Flags, moved_on: Flags) -> Floats:
        """[L, M] read as whole arrays where every copy has sent numbers, and else copy by copy."""
        reader, infos = self.conventions.measures, infos or {}
        with suppress(KeyError, TypeError, ValueError):
            keys = reader.keys
            measures = np.array([infos[key] for key in keys], float).T.reshape(self.size, len(keys))
            sent = all(np.all(infos.get(f"_{key}", True)) for key in keys)
            if sent and np.isfinite(measures).all() and not moved_on.any():
                return measures
        copies = np.flatnonzero(real).tolist()
        each = [_info_of(infos["final_info"] if moved_on[k] else infos, k) for k in copies]
        measures = np.zeros((self.size, len(reader.keys) + sum(reader.arrays.values())))
        if copies:
            measures[real] = reader.read(each, reward[real])
        return measures

    def _masks(self, observations: Any, infos: Any, acting: Flags, starting: Flags) -> Flags | None:
        """[L, A] the masks of the `acting` copies, or None if no copy has ever had one.

        A copy that is `starting` an episode must have an action.
        """
        reader, keyed = self.spaces.masks, isinstance(self.spaces.observation, gym.Dict)
        if not (reader.seen or keyed or self._method or any(map(key_kind, infos or ()))):
            return None
        try:
            own = self._method() if self._method else [None] * self.size
        except Exception as error:
            raise calls.failure(METHOD, error) from error
        infos = {key: value for key, value in (infos or {}).items() if key_kind(key)}
        masks = np.ones_like(self.mask)
        for copy in np.flatnonzero(acting).tolist():
            read = reader.required if starting[copy] else reader.available
            masks[copy] = read(observations[copy], _info_of(infos, copy), _share(own, copy))
        return masks


def _info_of(infos: dict[str, Any], copy: int) -> dict[str, Any]:
    """One copy's share of a vector info, in which `_key` says which copies sent `key`."""
    held = (
        key
        for key in infos
        if not str(key).startswith("_") and (f"_{key}" not in infos or infos[f"_{key}"][copy])
    )
    return {key: _share(infos[key], copy) for key in held}


def _share(batch: Any, copy: int) -> Any:
    if isinstance(batch, dict):
        return _info_of(batch, copy)
    return batch[copy] if hasattr(batch, "__len__") else batch


def _exactly(env: VectorEnv, numbers: tuple[str | None, ...]) -> Callable[..., Any]:
    """A stand-in for the method by which `env` gathers its copies' infos, that loses nothing.

    Gymnasium gives each array the type of the first copy's value. After a duration of 1, one of 1.9
    would be cut to 1, and after a mask that is an array, a mask of None would fail.
    """

    def add_info(infos: dict[str, Any], info: Any, copy: int) -> Any:
        kept = {k: v for k, v in (info or {}).items() if v is not None or not key_kind(k)}
        for key in kept.keys() & numbers:
            with suppress(TypeError, ValueError):  # it is refused by name when it is read
                value = np.asarray(kept[key], float)
                kept[key] = value.item() if value.size == 1 else value
        return type(env)._add_info(env, infos, kept, copy)

    return add_info
