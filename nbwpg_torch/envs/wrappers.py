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
        own, switches = vars(layer), _switches(of)
        if any(name in own for name in _STATISTICS[of]) and all(own.get(s, True) for s in switches):
            return type(layer).__name__
    inner = env.unwrapped
    # Copies in other processes can tell only of their attributes.
    is_elsewhere = not any(isinstance(layer, gymnasium.Env) for layer in layers(env))
    if is_elsewhere and any(copies_have(inner, name) for name in _STATISTICS[of]):
        is_on = all(inner.call(name)[0] for name in _switches(of) if copies_have(inner, name))
        return f"A wrapper in {inner.call('__str__')[0]}" if is_on else None
    return None


def copies_have(env: Any, name: str) -> bool:
    """Whether a vector environment is made of plain ones that all have this attribute."""
    return (
        hasattr(env, "call")
        and hasattr(env, "get_attr")
        and all(env.call("has_wrapper_attr", name))
    )


def _switches(of: str) -> tuple[str, ...]:
    return "_update_running_mean", "training", _SWITCHES[of]
