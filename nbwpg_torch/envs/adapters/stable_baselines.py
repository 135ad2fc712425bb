"""A Stable-Baselines3 VecEnv as a Gymnasium vector environment. It imports nothing of theirs."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, iterate


def is_vec_env(env: Any) -> bool:
    return any(
        kind.__name__ == "VecEnv" and kind.__module__.startswith("stable_baselines3")
        for kind in type(env).__mro__
    )


class FromVecEnv(VectorEnv):
    metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012

    def __init__(self, venv: Any) -> None:
        self.venv, self.num_envs = venv, venv.num_envs
        self.single_observation_space = venv.observation_space
        self.single_action_space = venv.action_space
        self.observation_space = batch_space(venv.observation_space, self.num_envs)
        self.action_space = batch_space(venv.action_space, self.num_envs)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self.venv.seed(seed)
        observations = self.venv.reset()
        return observations, self._gathered(self.venv.unwrapped.reset_infos)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not isinstance(actions, np.ndarray):
            actions = list(iterate(self.action_space, actions))
        observations, rewards, done, infos = self.venv.step(actions)
        truncated = done & [bool(info.get("TimeLimit.truncated")) for info in infos]
        infos = list(infos)
        for copy in np.flatnonzero(done):
            last = dict(infos[copy])
            ending = {"final_obs": last.pop("terminal_observation"), "final_info": last}
            infos[copy] = self.venv.unwrapped.reset_infos[copy] | ending
        return observations, rewards, done & ~truncated, truncated, self._gathered(infos)

    def call(self, name: str, *arguments: Any) -> list[Any]:
        """Each copy's attribute, or what it returns if it is a method."""
        if name in ("has_wrapper_attr", "__str__") or callable(self.get_attr(name)[0]):
            return self.venv.env_method(name, *arguments)
        return self.get_attr(name)

    def get_attr(self, name: str) -> list[Any]:
        return self.venv.env_method("get_wrapper_attr", name)

    def close_extras(self, **_: Any) -> None:
        self.venv.close()

    def _gathered(self, infos: Any) -> dict[str, Any]:
        gathered: dict[str, Any] = {}
        for copy, info in enumerate(infos):
            gathered = self._add_info(gathered, info, copy)
        return gathered
