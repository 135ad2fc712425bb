"""Vectorised simulators of the operations problems, and of any finite model."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete, Space
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from nbwpg_torch.mdp.model import MDP, Floats, Integers
from nbwpg_torch.problems.operations import Operations

DURATION = "duration"  # the key of info, for a model that has durations


class Simulation(VectorEnv, ABC):
    """A continuing task. Unlike a user's environment, it can be stored with a run."""

    metadata = {"autoreset_mode": AutoresetMode.DISABLED}  # noqa: RUF012
    group_size = 1  # how many neighbouring copies share each draw

    def __init__(self, num_envs: int, observation: Space, action: Space) -> None:
        self.num_envs, self.single_observation_space = num_envs, observation
        self.single_action_space, self.action_space = action, batch_space(action, num_envs)
        self.observation_space = batch_space(observation, num_envs)
        self._state = np.zeros((num_envs, *(observation.shape or ())), np.int64)
        self._never = np.zeros(num_envs, bool)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        which = (options or {}).get("reset_mask", ~self._never)
        self._state = self._state.copy()
        self._state[which] = self._first(int(which.sum()))
        return self._state, {}

    def step(self, actions: Any) -> tuple[Any, Floats, Any, Any, dict[str, Any]]:
        actions = np.reshape(actions, (self.num_envs, -1))
        self._state, reward, info = self._move(actions)
        return self._state, reward, self._never, self._never, info

    def observe(self) -> Integers:
        return self._state

    def state_dict(self) -> dict[str, Any]:
        return {"state": self._state.tolist(), "random": self.np_random.bit_generator.state}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state, self.np_random.bit_generator.state = np.array(state["state"]), state["random"]

    def _uniform(self, *shape: int) -> Floats:
        draws = self.np_random.random((-(-self.num_envs // self.group_size), *shape))
        return draws.repeat(self.group_size, 0)[: self.num_envs] if self.group_size > 1 else draws

    @abstractmethod
    def _first(self, count: int) -> Any: ...

    @abstractmethod
    def _move(self, actions: Integers) -> tuple[Integers, Floats, dict[str, Any]]: ...


class OperationsSimulation(Simulation):
    def __init__(self, problem: Operations, num_envs: int = 1) -> None:
        super().__init__(num_envs, *problem.spaces)
        self._problem, self._cumulative = problem, problem.chances.cumsum()[:-1]

    def _first(self, count: int) -> Any:
        return self._problem.start

    def _move(self, actions: Integers) -> tuple[Integers, Floats, dict[str, Any]]:
        problem = self._problem
        draws = self._uniform(*problem.event_shape)
        step = self._state, actions, self._cumulative.searchsorted(draws)
        following, cost = problem.move(*step)
        measures = problem.measures(*step, following)
        return following, -cost, {name: each.astype(float) for name, each in measures.items()}


class ModelSimulation(Simulation):
    def __init__(self, mdp: MDP, num_envs: int = 1) -> None:
        super().__init__(num_envs, *map(Discrete, mdp.shape))
        self._mdp, self._cumulative = mdp, np.append(0.0, mdp.probability.cumsum())
        if not mdp.available.all():
            self.action_masks = lambda: mdp.available[self._state]

    def _first(self, count: int) -> Any:
        return self.np_random.choice(len(self._mdp.start), count, p=self._mdp.start)

    def _move(self, actions: Integers) -> tuple[Integers, Floats, dict[str, Any]]:
        draws = self._uniform()
        mdp, pair = self._mdp, self._state * len(self._mdp.actions) + actions[:, 0]
        first, end = mdp.offsets[pair], mdp.offsets[pair + 1]
        outcome = (self._cumulative.searchsorted(self._cumulative[first] + draws) - 1).clip(
            first, end - 1
        )
        info = {} if mdp.duration is None else {DURATION: mdp.duration[outcome]}
        return mdp.next_state[outcome], mdp.reward[outcome], info


class OneCopy(gymnasium.Env):
    """A simulation of one copy, as a plain environment for other libraries."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self.observation_space = simulation.single_observation_space
        self.action_space = simulation.single_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        return self._simulation.reset(seed=seed)[0][0], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        state, reward, *_, infos = self._simulation.step(action)
        info = {name: float(each[0]) for name, each in infos.items()}
        return state[0], float(reward[0]), False, False, info
