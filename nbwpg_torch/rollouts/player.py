"""One Gymnasium environment, played step by step with the rules on termination applied."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium

from nbwpg_torch.errors import EnvironmentFault, explain


class Step(NamedTuple):
    reward: float
    observation: Any  # the one that follows, encoded
    absorbed: bool  # nothing follows, and the observation has no meaning


class Player:
    """Resets between steps, so a reset is never counted as experience."""

    def __init__(
        self,
        env: gymnasium.Env,
        seed: int,
        encode: Callable[[Any, dict[str, Any]], Any],
        restart: bool,
    ) -> None:
        self.env, self._encode, self._restart = env, encode, restart
        self.returns: deque[float] = deque(maxlen=100_000)  # bounded, in case nobody asks
        self._return = 0.0
        self.was_cut = False  # whether a rollout has ever reached the trainer's own horizon
        self.has_time_limit = bool(env.spec and env.spec.max_episode_steps)
        self.reset(seed)

    def reset(self, seed: int | None = None) -> None:
        self.age = 0
        self._begin_episode(seed)

    def step(self, action: Any, horizon: float) -> Step:
        """Act. If that ends the rollout, `age` is 0 afterwards and `observation` is a new start."""
        try:
            outcome = self.env.step(action)
        except Exception as error:
            raise _failure("step", error) from error
        if not isinstance(outcome, tuple | list) or len(outcome) != 5:
            raise EnvironmentFault(
                "The environment's step() must return Gymnasium's five values: observation, "
                "reward, terminated, truncated and info."
            )
        observation, reward, terminated, truncated, info = outcome
        reward = _number(reward)
        self.age += 1
        self._return += reward
        absorbed = bool(terminated) and not self._restart
        if terminated or truncated:
            self.returns.append(self._return)
        if terminated and self._restart:
            self._begin_episode(None)
        elif not absorbed:
            self.observation = self._encode(observation, info)
        step = Step(reward, self.observation, absorbed)
        self.has_time_limit |= bool(truncated)
        self.was_cut |= bool(self.age >= horizon and not (absorbed or truncated))
        if absorbed or (truncated and not terminated) or self.age >= horizon:
            self.reset()
        return step

    def take_returns(self) -> list[float]:
        return [self.returns.popleft() for _ in range(len(self.returns))]

    def _begin_episode(self, seed: int | None) -> None:
        try:
            observation, info = self.env.reset(seed=seed)
        except Exception as error:
            raise _failure("reset", error) from error
        self.observation, self._return = self._encode(observation, info), 0.0


def _number(reward: Any) -> float:
    try:
        value = float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        value = math.nan
    if not math.isfinite(value):
        raise EnvironmentFault(f"The environment paid a reward of {reward}, not one finite number.")
    return value


def _failure(method: str, error: Exception) -> EnvironmentFault:
    return EnvironmentFault(f"The environment's {method}() failed: {explain(error)}")
