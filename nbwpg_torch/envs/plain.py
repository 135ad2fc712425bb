"""Copies of an ordinary gymnasium.Env. A SyncVectorEnv would cost several times more a step."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium
import numpy as np

from nbwpg_torch.envs import calls
from nbwpg_torch.envs.generators import OwnGenerators, mark_of
from nbwpg_torch.envs.interface import Conventions, Envs, Step
from nbwpg_torch.envs.spaces.changes import SpaceWatch
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.masks import key_kind, mask_method
from nbwpg_torch.envs.watchdog import Stalled, beside_others
from nbwpg_torch.envs.wrappers import time_limit_of
from nbwpg_torch.mdp.model import Flags


class PlainEnvs(Envs):
    def __init__(
        self,
        envs: list[gymnasium.Env],
        spaces: Spaces,
        conventions: Conventions,
        release: calls.Release,
    ) -> None:
        super().__init__(len(envs), spaces, conventions)
        self.envs, self.env, self._release = envs, envs[0], release
        self.time_limit = time_limit_of(self.env)
        self._steps = [env.step for env in envs]
        self.watch = SpaceWatch(spaces.declared, lambda name: (getattr(x, name) for x in envs))
        self._has_begun = False
        self._shown: list[Any] = [None] * self.size  # what each copy's last call returned
        self._methods = [mask_method(env) for env in envs]
        # Looking for masks in every copy is slow, so it waits for some sign of one.
        self._masked = isinstance(spaces.observation, gymnasium.spaces.Dict) or any(self._methods)
        self.masks_only_in_info = not self._masked

    def reset(self, which: Flags, seed: int | None = None) -> None:
        copies = np.flatnonzero(which).tolist()
        seeds = [None if seed is None else seed + copy // self.group_size for copy in copies]
        resets = (calls.reset(self.envs[c], seed=s) for c, s in zip(copies, seeds, strict=True))
        starts = list(resets) if self._has_begun else self._begun(resets)
        for copy, start in zip(copies, starts, strict=True):
            self._shown[copy] = start
        observations, infos = zip(*starts, strict=True)
        masks = self._masks(copies, observations, infos, self.spaces.masks.required)
        self.place(copies, self.spaces.observe(observations), masks)

    def step(self, actions: Any) -> Step:
        if getattr(actions, "ndim", 0) == 1 and self.spaces.actions.is_finite:
            actions = actions.tolist()  # Python's own integers are quicker
        try:
            outcomes = [step(action) for step, action in zip(self._steps, actions, strict=True)]
        except Exception as error:
            raise calls.failure("step", error) from error
        calls.check_outcome(outcomes[0])
        self.watch.see_step()
        self._shown = outcomes
        observations, rewards, stops, limits, infos = zip(*outcomes, strict=True)
        reward, duration, key = calls.rewards_of(rewards), self._ones, self.conventions.duration_key
        if key is not None:
            duration = calls.durations_of(infos, key)
        self.info, reader = self.info or infos[0], self.conventions.measures
        measures = reader.read(infos, reward) if reader.keys else self._no_measures
        terminated, truncated = calls.flags_of(stops), calls.flags_of(limits)
        final = self.observation = self._encode_step(observations, terminated, truncated)
        ended, copies = terminated | truncated, list(range(self.size))
        if any_ended := np.count_nonzero(ended):  # no action follows, so those masks are not read
            copies = np.flatnonzero(~ended).tolist()
            observations, infos = ([part[c] for c in copies] for part in (observations, infos))
        masks = self._masks(copies, observations, infos, self.spaces.masks.available)
        if masks is not None:
            self.place(copies, final[copies] if any_ended else final, masks)
        if any_ended:
            self.reset(ended)
        return Step(
            self.observation, final, reward, duration, self.mask, terminated, truncated, measures
        )

    def reset_alone(self) -> tuple[Any, Flags]:
        """`reset` for a single copy, without arrays. It gives the observation and the mask."""
        observation, info = calls.reset(self.env)
        mask = self.spaces.masks.required(observation, info, self._own_mask(0))
        return self.spaces.encode(observation), mask

    def step_alone(self, action: Any, before: Any) -> tuple[Any, ...]:
        """`step` for a single copy at `before`, without arrays. It gives the fields of a Step."""
        try:
            outcome = self._steps[0](action)
        except Exception as error:
            raise calls.failure("step", error) from error
        calls.check_outcome(outcome)
        self.watch.see_step()
        (observation, reward, terminated, truncated, info) = outcome
        key = self.conventions.duration_key
        reward = calls.reward_of(reward)
        duration = 1.0 if key is None else calls.duration_of(info, key)
        if terminated is not False or truncated is not False:
            terminated, truncated = calls.flag_of(terminated), calls.flag_of(truncated)
        now = final = self._encode_one(observation, terminated, truncated, before)
        if terminated or truncated:
            now, mask = self.reset_alone()
        else:
            mask = self.spaces.masks.available(observation, info, self._own_mask(0))
        reader = self.conventions.measures
        measures = reader.keys and reader.read([info], [reward])[0].tolist()
        return now, final, reward, duration, mask, terminated, truncated, measures

    def shown(self, copy: int) -> tuple[Any, Any]:
        return self._shown[copy][0], self._shown[copy][-1]

    def random_state(self) -> Any:
        own = getattr(getattr(self.env.unwrapped, "_np_random", None), "bit_generator", None)
        shared = self.env.states if isinstance(self.env, OwnGenerators) else ()
        return list(map(mark_of, (own, *shared)))

    def close(self) -> None:
        for env in self.envs:
            self._release(env)

    def _begun(self, resets: Iterator[Any]) -> list[Any]:
        """A simulator that takes a licence as it starts may wait for ever for one more."""
        began, starts, self._has_begun = time.monotonic(), [next(resets)], True
        alone = time.monotonic() - began
        try:
            while len(starts) < self.size:
                with beside_others(alone):
                    starts.append(next(resets))
        except Stalled as error:
            raise Stalled(f"{error} Add --copies {len(starts)}.") from None
        return starts

    def _masks(
        self, copies: list[int], observations: Any, infos: Any, read: Callable[..., Flags]
    ) -> Any:
        if not self._masked and any(infos):
            self._masked = any(map(key_kind, set().union(*filter(None, infos))))
        if not (self._masked and copies):
            return None
        if self.masks_only_in_info and (usual := self.spaces.masks.of_usual(infos)) is not None:
            return usual
        return list(map(read, observations, infos, map(self._own_mask, copies)))

    def _own_mask(self, copy: int) -> Any:
        method = self._methods[copy]
        try:
            return method and method()
        except Exception as error:
            raise calls.failure("action_masks", error) from error
