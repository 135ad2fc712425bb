"""A compiled simulator of a finite MDP, for a batch of independent runs.

It is a fast path beside the collector. A model never ends, so only the horizon ends its rollouts.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import njit

from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.collection.experience import COLUMN_TYPES, Transitions
from nbwpg_torch.envs.collection.sampler import Sampler
from nbwpg_torch.mdp.model import MDP, Integers
from nbwpg_torch.policies.policy import Policy


class Simulator(Sampler):
    saved = ("random", "position")

    def __init__(self, mdp: MDP, seeds: Sequence[int], paired: bool = True) -> None:
        """If `paired`, each state and action draws its outcomes from a stream of its own.

        Runs with one seed then have common random numbers, whatever else they do.
        """
        super().__init__()
        total = np.concatenate([[0.0], mdp.probability.cumsum()])
        cumulative = total[1:] - total[mdp.offsets[mdp.pair]]
        duration = np.ones(len(mdp.reward)) if mdp.duration is None else mdp.duration
        outcomes = mdp.next_state, mdp.reward, duration
        self._model = mdp.offsets, cumulative, *outcomes, mdp.start.cumsum()
        self.available = np.broadcast_to(mdp.available, (len(seeds), *mdp.shape))
        count = paired * mdp.available.size
        streams = [np.random.SeedSequence(seed).generate_state(count, np.uint64) for seed in seeds]
        # [B, 1 + pairs] the first draws the starts and the actions, and all else if it is alone.
        self.random = np.c_[np.array(seeds, np.uint64), streams]
        self.position = np.zeros((len(seeds), 3), np.int64)  # [B] state, age, rollouts finished
        self._out: Transitions | None = None

    def collect(self, policy: Policy, steps: int, horizon: Integers) -> Transitions:
        """The arrays are overwritten by the next call: fresh memory would cost a third more."""
        if self._out is None or self._out.state.shape[1] != steps:
            self._out = Transitions(
                *(np.empty((len(self.random), steps), kind) for kind in COLUMN_TYPES)
            )
            self.owners = np.zeros(steps, np.int64)
        horizon = horizon.reshape(len(horizon), -1) + np.zeros(self.available.shape[:2], np.int64)
        tables = policy.chances()
        assert tables is not None
        cumulative = tables.cumsum(-1)
        cumulative /= cumulative[..., -1:]
        _walk(*self._model, cumulative, horizon, self.random, self.position, *self._out[:-1])
        return self._out

    def restart(self) -> None:
        self.position[:, 1] = 0


@njit(inline="always")
def _uniform(streams: Any, which: int) -> float:
    """SplitMix64 (Steele, Lea and Flood 2014), whose state is one integer."""
    stream = streams[which] = streams[which] + np.uint64(0x9E3779B97F4A7C15)
    bits = (stream ^ (stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@njit(inline="always")
def _bisect(ascending: Any, low: int, high: int, value: float) -> int:
    """The first index in [low, high) whose entry exceeds `value`, or else the last."""
    high -= 1
    while low < high:
        middle = (low + high) >> 1
        if ascending[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low


@compiled
def _walk(
    offsets: Any, chance: Any, successor: Any, pay: Any, time: Any, start: Any,
    tables: Any, horizon: Any, random: Any, position: Any,
    states: Any, actions: Any, rewards: Any, next_states: Any, ages: Any, durations: Any,
) -> None:  # fmt: skip
    runs, kinds, state_count, action_count = tables.shape
    choice = tables.reshape(-1)
    for run in range(runs):
        streams = random[run]
        state, age, finished = position[run, 0], position[run, 1], position[run, 2]
        table = (run * kinds + finished % kinds) * state_count
        for t in range(states.shape[1]):
            if age >= horizon[run, state]:
                age, finished = 0, finished + 1
                table = (run * kinds + finished % kinds) * state_count
            if age == 0:
                state = _bisect(start, 0, state_count, _uniform(streams, 0) * start[-1])
            row = (table + state) * action_count
            action = _bisect(choice, row, row + action_count, _uniform(streams, 0)) - row
            pair = state * action_count + action
            draw = _uniform(streams, 1 + pair if len(streams) > 1 else 0)
            outcome = _bisect(chance, offsets[pair], offsets[pair + 1], draw)
            states[run, t], actions[run, t], ages[run, t] = state, action, age
            state, age = successor[outcome], age + 1
            rewards[run, t], durations[run, t] = pay[outcome], time[outcome]
            next_states[run, t] = state
        position[run, 0], position[run, 1], position[run, 2] = state, age, finished
