"""Experience from Gymnasium environments with finitely many states and actions."""

from bisect import bisect
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np

from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.rollouts import calls
from nbwpg_torch.rollouts.experience import GymSampler, Transitions
from nbwpg_torch.rollouts.masks import DeadEnd, mask_method
from nbwpg_torch.rollouts.rules import Rules
from nbwpg_torch.rollouts.spaces import Spaces


class FiniteSampler(GymSampler):
    """One run on one environment. It learns each state's action mask on arriving there."""

    saved = ("random", "available", "episodes", "ignores_seed")
    shared = ("available",)

    def __init__(
        self, env: gymnasium.Env, spaces: Spaces, rules: Rules, seed: int, close: Callable[[], None]
    ) -> None:
        super().__init__(seed)
        self._close = close
        self._env, self._spaces, self._rules = env, spaces, rules
        self.available = np.ones((1, spaces.observation_size, spaces.action_count), bool)
        self._masks: dict[int, bytes] = {}
        self._length, self._return = 0, 0.0  # of this episode
        self._method = mask_method(env)
        actions = spaces.decode(np.arange(spaces.action_count)[:, None])
        self._actions = actions.tolist() if getattr(actions, "ndim", 0) == 1 else list(actions)
        self.restart()

    def restart(self) -> None:
        self._age = self._finished = 0  # steps of this rollout, and rollouts
        self._begin_episode(int(self.random.integers(2**31)))

    def collect(self, behaviour: Floats, steps: int, horizon: Integers) -> Transitions:
        (policies,), end = behaviour, self._spaces.observation_size
        limits = np.broadcast_to(horizon[0], end).tolist()
        cumulative: dict[tuple[int, int], Sequence[float]] = {}
        rows = []
        for draw in self.random.random(steps).tolist():
            state, age = self._state, self._age
            key = self._finished % len(policies), state
            if key not in cumulative:
                cumulative[key] = (
                    ((policies[key] + 1e-300) * self.available[0, state]).cumsum().tolist()
                )
            action = bisect(cumulative[key], draw * cumulative[key][-1])
            reward, duration, following = self._step(action, limits[state])
            rows.append((state, action, reward, following, age, duration))
        batch = Transitions.from_columns(np.array(rows).T[:, None])
        self.episodes.add_rewards(batch.reward.min(), batch.reward.max())
        return batch

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """An environment's own state cannot be stored, so the rollout starts afresh."""
        super().load_state_dict(state)
        self._masks = {}
        self.restart()

    def close(self) -> None:
        self._close()

    def _step(self, action: int, horizon: int) -> tuple[float, float, int]:
        """The reward, the duration and the next state. A reset is never counted as a step."""
        choice = self._actions[action]
        try:
            outcome = self._env.step(choice.copy() if isinstance(choice, np.ndarray) else choice)
        except Exception as error:
            raise calls.failure("step", error) from error
        calls.check_outcome(outcome)
        (observation, reward, terminated, truncated, info), (mode, key) = outcome, self._rules
        reward = calls.reward_of(reward)
        duration = 1.0 if key is None else calls.duration_of(info, key)
        if not (terminated or truncated):
            try:
                self._arrive(observation, info)
            except DeadEnd:
                terminated, self.episodes.dead_ends = True, self.episodes.dead_ends + 1
        if mode == "truncate":
            terminated, truncated = False, terminated or truncated
        self._age, self._length = self._age + 1, self._length + 1
        self._return += reward
        if terminated or truncated:
            self.episodes.add(self._return, self._length, bool(terminated))
        assert self._spaces.states
        if terminated and mode == "absorb":
            following, over = self._spaces.observation_size, True
        elif truncated and not terminated:  # no action follows, so the mask does not matter
            following, over = self._spaces.states.index(observation), True
        else:
            if terminated:
                self._begin_episode()
            following, over = self._state, self._age >= horizon
            self.was_cut |= over
        if over:
            self._age, self._finished = 0, self._finished + 1
            self._begin_episode()
        return reward, duration, following

    def _begin_episode(self, seed: int | None = None) -> None:
        self._length, self._return = 0, 0.0
        self._arrive(*calls.reset(self._env, seed=seed))

    def _arrive(self, observation: Any, info: Any) -> None:
        try:
            own = (self._method(),) if self._method else ()
        except Exception as error:
            raise calls.failure("action_masks", error) from error
        self._state, mask = self._spaces.encode(observation, info, *own)
        note_mask(self._masks, self.available[0], self._state, mask, self._spaces)


def note_mask(
    known: dict[int, bytes], available: Flags, state: int, mask: Flags, spaces: Spaces
) -> None:
    """Record a state's mask in `available` [S, A], and insist that it never changes."""
    if state not in known:
        known[state], available[state] = mask.tobytes(), mask
    elif known[state] != mask.tobytes():
        assert spaces.states
        raise EnvironmentFault(
            f"The action_mask of observation {spaces.states.value(state)} changed between visits. "
            "Put whatever decides the mask into the observation, or use --critic network."
        )
