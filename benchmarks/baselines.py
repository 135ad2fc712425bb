"""Stable-Baselines3's PPO and sb3-contrib's TRPO, at their defaults, on one thread like ours."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.wrappers import TransformObservation


def train_peer(
    algorithm: str,
    make: Callable[[], gymnasium.Env],
    copies: int,
    steps: int,
    seed: int,
    batch: int = 2048,
    **settings: Any,
) -> tuple[Any, float]:
    """The trained model, and the CPU seconds that each step of its learning took."""
    from sb3_contrib import TRPO
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    env = DummyVecEnv([lambda: _as_numbers(make())] * copies)
    if isinstance(env.observation_space, Box):  # as their manual advises
        env = VecNormalize(env)
    # Their default of 2,048 steps between updates is for one copy, and is shared out here.
    learner = {"PPO": PPO, "TRPO": TRPO}[algorithm]
    model = learner("MlpPolicy", env, seed=seed, n_steps=batch // copies, **settings)
    began = time.process_time()
    model.learn(steps)
    return model, (time.process_time() - began) / model.num_timesteps


def _as_numbers(env: gymnasium.Env) -> gymnasium.Env:
    """They would read a state's components as one-hot codes, which hide their order."""
    space = env.observation_space
    if not isinstance(space, MultiDiscrete):
        return env
    return TransformObservation(env, np.float32, Box(-np.inf, np.inf, space.shape))


def likeliest(model: Any, observations: Any) -> Any:
    """For one of the environment's own observations, or a batch of them."""
    return model.predict(model.env.normalize_obs(observations), deterministic=True)[0]
