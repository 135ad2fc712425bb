"""Playing a rule straight on one copy after another, and checking its steps afterwards, in bulk.

Checking a few copies at every step costs half as much as a typical simulator. This way is only for
steps at which nothing happens. At an ending or any fault it gives up, and leaves the trial to the
collector, which knows what to do and what to say.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from nbwpg_torch.envs import calls
from nbwpg_torch.envs.interface import Envs
from nbwpg_torch.envs.plain import PlainEnvs
from nbwpg_torch.envs.spaces.masks import key_kind
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.function import FunctionPolicy, own

_STRETCH, _MOST_ENTRIES = 256, 200_000  # steps between checks, and the entries in their masks


class Unusual(Exception):
    """Something has happened that needs the collector."""


def can_play_directly(envs: Envs, rule: FunctionPolicy) -> bool:
    is_plain = isinstance(envs, PlainEnvs) and envs.masks_only_in_info
    return is_plain and not (rule.keywords.wants_info or rule.takes_names)


class DirectPlay:
    def __init__(self, envs: Any, rule: FunctionPolicy) -> None:
        """The `envs` have just been reset."""
        self._envs, self._rule, self.steps = envs, rule, 0
        self._stretch = int(np.clip(_MOST_ENTRIES // envs.spaces.action_count, 8, _STRETCH))

    def sums(self, length: int, warm: int) -> tuple[Floats, Floats]:
        """[L, 2 + M] each copy's time, reward and measures: after `warm` steps, and in all."""
        sums = np.zeros((2, self._envs.size, 2 + len(self._envs.conventions.measures.columns)))
        try:
            for copy in range(self._envs.size):
                for first, table in self._stretches(copy, length):
                    sums[:, copy] += table[max(warm - first, 0) :].sum(0), table.sum(0)
        except Exception as error:
            raise Unusual from error
        return sums[0], sums[1]

    def _stretches(self, copy: int, length: int) -> Iterator[tuple[int, Floats]]:
        envs, rule = self._envs, self._rule
        act = partial(rule.function, **rule.values[copy % len(rule.values)])
        step, (observation, info) = envs.envs[copy].step, envs.shown(copy)
        needed = {*envs.conventions.measures.keys, envs.conventions.duration_key}
        for first in range(0, length, self._stretch):
            keys = needed | set(filter(key_kind, info or ()))
            actions, rewards, infos = [], [], [_kept(info, keys)]
            for _ in range(min(self._stretch, length - first)):
                actions.append(action := act(own(observation)))
                self.steps += 1
                observation, reward, terminated, truncated, info = step(action)
                if terminated or truncated:
                    raise Unusual
                rewards.append(reward)
                infos.append(_kept(info, keys))
            self._check(actions, infos[:-1])
            yield first, self._table(rewards, infos[1:])

    def _check(self, actions: list[Any], infos: list[Any]) -> None:
        """The environment got the rule's own objects, so they must be of the space's own kind."""
        space, reader = self._envs.spaces.actions, self._envs.spaces.masks
        if (rows := space.encode(actions)) is None:
            raise Unusual
        if _kind(actions[0]) != _kind(space.decode(rows[:1])[0]):
            raise Unusual
        for part in (slice(1), slice(1, None)):  # the first may be a reset's, with other keys
            if reader.seen and (some := infos[part]):
                if (masks := reader.of_usual(some)) is None:
                    masks = np.array([reader.available(None, x) for x in some])
                if not space.allows(masks, rows[part]).all():
                    raise Unusual

    def _table(self, rewards: list[Any], infos: list[Any]) -> Floats:
        key, measures = self._envs.conventions.duration_key, self._envs.conventions.measures
        reward = calls.rewards_of(rewards)
        time = np.ones(len(reward)) if key is None else calls.durations_of(infos, key)
        read = [measures.read(infos, reward)] if measures.keys else []
        return np.column_stack([time, reward, *read])


def _kept(info: Any, keys: set[Any]) -> dict[Any, Any]:
    """An environment may write each step's numbers into the same arrays."""
    return {key: own(value) for key, value in info.items() if key in keys} if info else {}


def _kind(action: Any) -> tuple[Any, ...]:
    numbers = np.asarray(action)
    return np.isscalar(action) or type(action), numbers.dtype.kind, numbers.shape
