"""Checked calls of a user's environment."""

import math
from collections.abc import Mapping
from typing import Any

import gymnasium

from nbwpg_torch.errors import EnvironmentFault, explain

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
    """Of a step."""
    if not isinstance(outcome, tuple | list) or len(outcome) != 5:
        old = isinstance(outcome, tuple | list) and len(outcome) == 4
        raise EnvironmentFault(
            "The environment's step() must return Gymnasium's five values: observation, reward, "
            "terminated, truncated and info." + f" It returned four. {OLD_API}" * old
        )


def failure(method: str, error: Exception, old: bool = False) -> EnvironmentFault:
    old |= "expected 5, got 4" in str(error)  # from a wrapper
    advice = f". {OLD_API}" * old
    return EnvironmentFault(f"The environment's {method}() failed: {explain(error)}{advice}")


def reward_of(reward: Any) -> float:
    if not math.isfinite(value := _number(reward)):
        raise EnvironmentFault(f"The environment paid a reward of {reward}, not one finite number.")
    return value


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


def _number(value: Any) -> float:
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def _is_info(info: Any) -> bool:
    return info is None or isinstance(info, Mapping)
