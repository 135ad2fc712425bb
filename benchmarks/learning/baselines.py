"""Stable-Baselines3's PPO and sb3-contrib's TRPO, at their defaults, on one thread like ours."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium
import torch


def train_peer(
    algorithm: str,
    make: Callable[[], gymnasium.Env],
    copies: int,
    steps: int,
    seed: int,
    **settings: Any,
) -> tuple[Any, float]:
    """The trained model, and the CPU seconds that each step of its learning took."""
    from sb3_contrib import TRPO
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    env = DummyVecEnv([make] * copies)
    if isinstance(env.observation_space, gymnasium.spaces.Box):  # as their manual advises
        env = VecNormalize(env)
    # Their default of 2,048 steps between updates is for one copy, and is shared out here.
    learner = {"PPO": PPO, "TRPO": TRPO}[algorithm]
    model = learner("MlpPolicy", env, seed=seed, n_steps=2048 // copies, **settings)
    began = time.process_time()
    model.learn(steps)
    return model, (time.process_time() - began) / model.num_timesteps


def likeliest(model: Any, observations: Any) -> Any:
    """For one of the environment's own observations, or a batch of them."""
    return model.predict(model.env.normalize_obs(observations), deterministic=True)[0]
