"""What the wrappers around an environment say of it."""

from collections.abc import Iterator
from typing import Any, Literal

import gymnasium
from gymnasium.vector import SyncVectorEnv, VectorWrapper

from nbwpg_torch.envs.adapters.stable_baselines import FromVecEnv

# Gymnasium's and Stable-Baselines3's normalisers, and most copies of them, use these names.
_STATISTICS = {"observations": ("obs_rms",), "rewards": ("return_rms", "ret_rms")}
_SWITCHES = {"observations": "norm_obs", "rewards": "norm_reward"}


def layers(env: Any) -> Iterator[Any]:
    """From the outermost wrapper to the environment itself, or to a vector one's first copy."""
    while env is not None:
        yield env
        if isinstance(env, gymnasium.Wrapper | VectorWrapper):
            env = env.env
        elif isinstance(env, FromVecEnv) or "venv" in vars(env):
            env = env.venv
        else:
            own_copies = isinstance(env, SyncVectorEnv) or type(env).__name__ == "DummyVecEnv"
            env = env.envs[0] if own_copies else None


def time_limit_of(env: Any) -> int | None:
    for layer in layers(env):
        if isinstance(layer, gymnasium.wrappers.TimeLimit):
            return int(layer._max_episode_steps)
    return env.spec and env.spec.max_episode_steps


def keeps_statistics(env: Any, of: Literal["observations", "rewards"]) -> str | None:
    """The name of a wrapper that rescales those by running statistics, unless they are frozen."""
    for layer in layers(env):
        own = vars(layer)
        switches = ("_update_running_mean", "training", _SWITCHES[of])
        if any(name in own for name in _STATISTICS[of]) and all(own.get(s, True) for s in switches):
            return type(layer).__name__
    return None
