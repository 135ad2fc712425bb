"""Stable-Baselines3's PPO and sb3-contrib's TRPO, at their defaults, on one thread like ours."""

import time
from typing import Any

import gymnasium
import torch


def train_peer(
    algorithm: str, env: gymnasium.Env, steps: int, seed: int, **settings: Any
) -> tuple[Any, float]:
    """The trained model, and the seconds that its learning took."""
    from sb3_contrib import TRPO
    from stable_baselines3 import PPO

    torch.set_num_threads(1)
    model = {"PPO": PPO, "TRPO": TRPO}[algorithm]("MlpPolicy", env, seed=seed, **settings)
    began = time.perf_counter()
    model.learn(steps)
    return model, time.perf_counter() - began


def continuing(name: str) -> gymnasium.Env:
    """A built-in problem, cut into rollouts. The peers bootstrap across a time limit."""
    return gymnasium.make(f"nbwpg/{name}-v0", max_episode_steps=100)
