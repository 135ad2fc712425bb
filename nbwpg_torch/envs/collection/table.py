"""Collecting steps for a table, where observations are indices and policies are arrays."""

from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.endings import Episodes, ending_of
from nbwpg_torch.envs.collection.experience import COLUMN_TYPES, Transitions, as_transitions
from nbwpg_torch.envs.interface import Envs
from nbwpg_torch.envs.plain import PlainEnvs
from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.policy import Policy


class TableCollector(Collector):
    """It learns each state's action mask on arriving there."""

    saved = (*Collector.saved, "available")
    shared, takes_tables = ("available",), True

    def __init__(self, envs: Envs, seed: int) -> None:
        spaces = envs.spaces
        self.available = np.ones((1, spaces.observation_size, spaces.action_count), bool)
        self._masks: dict[int, bytes] = {}
        self._alone = envs if isinstance(envs, PlainEnvs) and envs.size == 1 else None
        actions = spaces.actions.decode(np.arange(spaces.action_count)[:, None])
        self._actions = actions.tolist() if getattr(actions, "ndim", 0) == 1 else list(actions)
        super().__init__(envs, seed)

    def restart(self, seed: int | None = None) -> None:
        super().restart(seed)
        if self._alone:
            self._note(int(self.envs.observation[0]), self.envs.mask[0])

    def collect(self, policy: Policy, steps: int, horizon: Integers) -> Transitions:
        tables = policy.chances()
        assert tables is not None
        if self._alone:
            return self._collect_alone(self._alone, tables[0], steps, horizon[0])
        batch = super().collect(policy, steps, horizon.max(keepdims=True).ravel())
        differs = (batch.available != self.available[0, batch.observation]).any(-1)
        _, first = np.unique(batch.observation, return_index=True)
        for row in (*first, *np.flatnonzero(differs)):
            self._note(int(batch.observation[row]), batch.available[row])
        return as_transitions(batch, self.available.shape[1])

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._masks = {}
        super().load_state_dict(state)

    def _collect_alone(
        self, env: PlainEnvs, tables: Floats, steps: int, horizon: Any
    ) -> Transitions:
        """The same as `collect`, in plain Python. For one copy, arrays cost ten times as much."""
        terminal = self.available.shape[1]
        limits = np.broadcast_to(horizon, terminal).tolist()
        position: Any = env.observation, self.age, self.turn, self._length, self._return, self._time
        state, age, turn, length, total, time = (part.item() for part in position)
        cumulative: dict[tuple[int, int], Sequence[float]] = {}
        rows, everything = [], env.spaces.masks.everything
        for draw in self.random.random(steps).tolist():
            key = turn % len(tables), state
            if key not in cumulative:
                weights = (tables[key] + 1e-300) * self.available[0, state]
                cumulative[key] = weights.cumsum().tolist()
            action = bisect(cumulative[key], draw * cumulative[key][-1])
            choice = self._actions[action]
            now, following, reward, duration, mask, terminated, truncated, more = env.step_alone(
                choice.copy() if isinstance(choice, np.ndarray) else choice, state
            )
            if mask is not everything and not mask.any():
                (now, mask), terminated = env.reset_alone(), True
                self.episodes = self.episodes.plus(Episodes(dead_ends=1))
            self._note(now, mask)
            first, length, total, time = age, length + 1, total + reward, time + duration
            age += 1
            if terminated or truncated or age >= limits[state]:
                ending = ending_of(env.conventions, terminated, truncated, age >= limits[state])
                following = terminal if ending.absorbed else now if ending.restarted else following
                if ending.episode_over:
                    self._count_episode(total, length, time, bool(ending.terminated))
                else:
                    (now, mask), self.was_cut = env.reset_alone(), True
                    self._note(now, mask)
                length, total, time = 0, 0.0, 0.0
                if ending.cut or ending.absorbed:
                    age, turn = 0, turn + 1
            rows.append((state, action, reward, following, first, duration, *more))
            state = now
        env.place([0], np.array([state]), self.available[:, state])
        self.age, self.turn, self._length = (np.array([part]) for part in (age, turn, length))
        self._return, self._time = np.array([[total], [time]])
        self.owners = np.zeros(steps, np.int64)
        table, usual = np.array(rows), len(COLUMN_TYPES)
        batch = Transitions.from_columns(table.T[:usual, None], table[None, :, usual:])
        self._count_batch(batch)
        return batch

    def _note(self, state: int, mask: Flags) -> None:
        """Record a state's mask, and insist that it never changes."""
        if state not in self._masks:
            self._masks[state], self.available[0, state] = mask.tobytes(), mask
        elif self._masks[state] != mask.tobytes():
            assert self.envs.spaces.states
            raise EnvironmentFault(
                f"The action_mask of observation {self.envs.spaces.states.value(state)} changed "
                "between visits. Put whatever decides the mask into the observation, or use "
                "--critic network."
            )
