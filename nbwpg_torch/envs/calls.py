"""Checked calls of a user's environment."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from nbwpg_torch.errors import EnvironmentFault, explain
from nbwpg_torch.mdp.model import Flags, Floats

Release = Callable[[Any], None]  # what to do with an environment once it is no longer needed
OLD_API = (
    "That is the API of the old `gym` package. Import gymnasium instead, accept reset(seed=None, "
    "options=None), return (observation, info) from it, and return (observation, reward, "
    "terminated, truncated, info) from step(). Or wrap the environment in "
    "shimmy.GymV21CompatibilityV0(env=...)."
)


def reset(env: gymnasium.Env | gymnasium.vector.VectorEnv, **arguments: Any) -> tuple[Any, Any]:
    try:
        outcome = env.reset(**arguments)
    except Exception as error:
        old = isinstance(error, TypeError) and "unexpected keyword argument" in str(error)
        raise failure("reset", error, old or "values to unpack" in str(error)) from error
    if not (isinstance(outcome, tuple | list) and len(outcome) == 2 and _is_info(outcome[1])):
        raise EnvironmentFault(f"The environment's reset() returned no info. {OLD_API}")
    return outcome[0], outcome[1]


def check_outcome(outcome: Any) -> None:
    """Insist that a step returned Gymnasium's five values."""
    if not isinstance(outcome, tuple | list) or len(outcome) != 5:
        old = isinstance(outcome, tuple | list) and len(outcome) == 4
        raise EnvironmentFault(
            "The environment's step() must return Gymnasium's five values: observation, reward, "
            "terminated, truncated and info." + f" It returned four. {OLD_API}" * old
        )


def failure(method: str, error: Exception, old: bool = False) -> EnvironmentFault:
    if isinstance(error, EnvironmentFault):  # an adapter has already put it in the user's terms
        return EnvironmentFault(str(error))
    old |= "expected 5, got 4" in str(error)  # a wrapper unpacked the old API's values
    advice = f". {OLD_API}" * old
    return EnvironmentFault(f"The environment's {method}() failed: {explain(error)}{advice}")


def reward_of(reward: Any) -> float:
    if not math.isfinite(value := _number(reward)):
        raise EnvironmentFault(f"The environment paid a reward of {reward}, not one finite number.")
    return value


def rewards_of(rewards: Any) -> Floats:
    """[L] the reward of each copy."""
    try:
        values = np.array(rewards, dtype=float).reshape(len(rewards))
        if np.isfinite(values).all():
            return values
    except (TypeError, ValueError, RuntimeError):
        pass
    return np.array([reward_of(reward) for reward in rewards])  # this names any fault


def flag_of(flag: Any) -> bool:
    """Read `terminated` or `truncated`. A comparison with an array of one number gives an array."""
    if np.size(flag) != 1:
        raise EnvironmentFault(
            f"The environment's step() gave {flag!r} for terminated or truncated. Each must be one "
            "bool, so reduce it with any() or all()."
        )
    return bool(flag[0] if isinstance(flag, list | tuple) else flag)


def flags_of(flags: Any) -> Flags:
    """[L] the same for each copy."""
    try:
        return np.array(flags, bool).reshape(len(flags))
    except (TypeError, ValueError):
        return np.array([flag_of(flag) for flag in flags])


def duration_of(info: Any, key: str) -> float:
    if key not in (info or ()):
        raise EnvironmentFault(
            f"--duration-key is {key!r}, but a step's info has only the keys {list(info or ())}."
        )
    if not 0 <= (value := _number(info[key])) < math.inf:
        raise EnvironmentFault(
            f"A step took info[{key!r}] = {info[key]!r}. It must be a finite number, at least 0."
        )
    return value


def durations_of(infos: Any, key: str) -> Floats:
    """[L] the same for each copy."""
    try:
        values = np.array([info[key] for info in infos], dtype=float).reshape(len(infos))
        if values.min() >= 0 and values.max() < math.inf:
            return values
    except (LookupError, TypeError, ValueError, RuntimeError):
        pass
    return np.array([duration_of(info, key) for info in infos])  # this names any fault


def _number(value: Any) -> float:
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def _is_info(info: Any) -> bool:
    return info is None or isinstance(info, Mapping)
