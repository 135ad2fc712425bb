"""Generated problems with a limit, whose constrained optimum a linear programme gives."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from scipy import optimize


class Constrained(gymnasium.Env):
    """A random MDP in which the actions that cost less use more, and a limit on that use."""

    observation_space, action_space = Discrete(25), Discrete(4)

    def __init__(self, number: int) -> None:
        random, shape = np.random.default_rng(number), (25, 4)
        self.targets, self.chances = (
            random.integers(25, size=(*shape, 3)),
            random.dirichlet([2] * 3, shape),
        )
        self.targets[..., 0] = (np.arange(25)[:, None] + 1) % 25  # so every policy has one class
        self.use = random.random(shape)
        self.cost = 3 - 2 * self.use + random.uniform(-0.5, 0.5, shape)
        self._cumulative, self.limit = self.chances.cumsum(-1).tolist(), random.uniform(0.35, 0.55)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        (move, chance, noise), pair = self.np_random.random(3).tolist(), (self.state, action)
        first, second, _ = self._cumulative[self.state][action]
        self.state = int(self.targets[pair][(move > first) + (move > second)])
        return (
            self.state,
            noise - 0.5 - self.cost[pair],
            False,
            False,
            {"use": chance < self.use[pair]},
        )

    def optimum(self) -> tuple[float, float]:
        """The least cost within the limit, and the limit's shadow price."""
        best = self._programme()
        return best.fun, -best.ineqlin.marginals[0]

    def cost_and_use(self, act: Callable[[int], int]) -> tuple[float, float]:
        """Their exact long-run averages under a policy."""
        found = self._programme(np.eye(4)[[act(state) for state in range(25)]], limited=False)
        return found.fun, found.x @ self.use.ravel()

    def _programme(self, allowed: Any = True, limited: bool = True) -> Any:
        """The linear programme over how often each `allowed` pair is taken."""
        flow = -np.eye(25).repeat(4, 1)
        np.add.at(flow, (self.targets, np.arange(100).reshape(25, 4, 1)), self.chances)
        most = np.broadcast_to(allowed, (25, 4)).ravel() * 1.0
        return optimize.linprog(
            self.cost.ravel(),
            [self.use.ravel()],
            [self.limit if limited else 1.0],
            np.vstack([flow, np.ones(100)]),
            np.eye(26)[-1],
            np.c_[np.zeros(100), most],
        )
