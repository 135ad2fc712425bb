"""Finite MDPs as Gymnasium environments, and every built-in problem under the ids nbwpg/NAME-v0."""

from bisect import bisect
from itertools import accumulate
from typing import Any

import gymnasium
from gymnasium.spaces import Discrete

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.problems.operations import OPERATIONS
from nbwpg_torch.problems.simulation import OneCopy, OperationsSimulation


class FiniteEnv(gymnasium.Env):
    """A continuing task: it never terminates. `P` follows the toy-text convention."""

    def __init__(self, mdp: MDP) -> None:
        states, actions = mdp.shape
        self.observation_space, self.action_space = Discrete(states), Discrete(actions)
        self.initial_state_distrib = mdp.start
        self.P: dict[int, dict[int, list[Any]]] = {state: {} for state in range(states)}
        columns = (mdp.pair, mdp.probability, mdp.next_state, mdp.reward)
        for pair, *outcome in zip(*(column.tolist() for column in columns), strict=True):
            self.P[pair // actions].setdefault(pair % actions, []).append((*outcome, False))
        self._masks = None if mdp.available.all() else mdp.available.astype("int8")
        self._state = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = self._draw(self.initial_state_distrib.tolist())
        return self._state, self._info()

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        outcomes = self.P[self._state][int(action)]
        _, self._state, reward, _ = outcomes[self._draw([outcome[0] for outcome in outcomes])]
        return self._state, reward, False, False, self._info()

    def _draw(self, probabilities: list[float]) -> int:
        cumulative = list(accumulate(probabilities))
        return bisect(cumulative, self.np_random.random() * cumulative[-1])

    def _info(self) -> dict[str, Any]:
        return {} if self._masks is None else {"action_mask": self._masks[self._state].copy()}


def make_problem(name: str, render_mode: str | None = None, **arguments: Any) -> gymnasium.Env:
    if render_mode is not None:
        raise InputError(f"The built-in problems cannot render, so {render_mode=} must be None.")
    if name in OPERATIONS:
        return OneCopy(OperationsSimulation(OPERATIONS[name][0](**arguments)))
    return FiniteEnv(PROBLEMS[name].build(**arguments))


def register_problems() -> None:
    for name in (*PROBLEMS, *OPERATIONS):
        gymnasium.register(f"nbwpg/{name}-v0", f"{__name__}:make_problem", kwargs={"name": name})
