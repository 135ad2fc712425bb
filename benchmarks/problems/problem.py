"""What every problem here offers: a plain environment, a rule, a best cost and a costing."""

import math
from collections.abc import Callable
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from numba import njit

Policy = Callable[[np.ndarray], np.ndarray]  # [N, ...] observations -> [N, ...] actions


class Cost(NamedTuple):
    """Long-run means for each step."""

    mean: float
    error: float = 0.0  # the standard error of `mean`, which is 0 where it is exact
    measures: dict[str, float] = {}  # noqa: RUF012


class Problem(gymnasium.Env):
    """A continuing task whose reward is minus its total cost.

    Its dynamics are one compiled function, `move(state, action, draws, *parameters)`, which changes
    the state in place and returns the cost. The first three are flat arrays of floats, and `draws`
    holds `draw_count` uniform numbers. The state is the observation, and then any `measures`.
    """

    move: Callable[..., float]
    parameters: tuple = ()
    draw_count = 1
    measures: tuple[str, ...] = ()  # the keys of info
    best: float  # the best known cost
    copies, steps = 500, 2_000  # of the simulation that costs a policy

    def __init__(self, observations: gymnasium.Space, actions: gymnasium.Space, start=0.0) -> None:
        self.observation_space, self.action_space = observations, actions
        self._shape, self._dtype = observations.shape, observations.dtype
        self.shown = math.prod(self._shape)
        self.start = np.append(np.broadcast_to(start, self._shape), [0.0] * len(self.measures))

    def rule(self, observation):
        """What a user would do without learning. It also takes a batch, so it can be costed."""
        raise NotImplementedError

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.start.copy()
        return self._observe(), {}

    def step(self, action):
        action, draws = np.array(action, float).ravel(), self.np_random.random(self.draw_count)
        cost, info = self.move(self.state, action, draws, *self.parameters), {}
        if self.measures:
            info = dict(zip(self.measures, self.state[self.shown :].tolist(), strict=True))
        return self._observe(), -cost, False, False, info

    def cost(self, policy: Policy, effort: float = 1.0, seed: int = 0) -> Cost:
        """By simulating `effort` times the usual number of copies. A seed fixes their draws."""
        costs, measured = self.simulate(
            policy, max(round(effort * self.copies), 2), self.steps, seed
        )
        return mean_of(costs, dict(zip(self.measures, measured.mean(0).tolist(), strict=True)))

    def gap(self, policy: Policy, effort: float = 1.0) -> float:
        """How much more it costs than `best`, as a share of that cost's size."""
        return (self.cost(policy, effort).mean - self.best) / abs(self.best)

    def paired_gap(self, policy: Policy, effort: float = 1.0) -> float:
        """As `gap`, but a simulated cost is set against the rule's, with common random numbers."""
        cost = self.cost(policy, effort)
        best = self.cost(self.rule, effort).mean if cost.error else self.best
        return (cost.mean - best) / abs(best)

    def simulate(self, policy: Policy, copies: int, steps: int, seed: int, groups: int = 1):
        """Each copy's mean cost and mean measures, in `groups` with common random numbers."""
        random, states = np.random.default_rng(seed), np.tile(self.start, (groups * copies, 1))
        total, measured = 0.0, 0.0
        for step in range(-steps // 5, steps):  # those before 0 warm up
            draws = np.tile(random.random((copies, self.draw_count)), (groups, 1))
            cost = self.move_all(states, self.ask(policy, states), draws)
            if step >= 0:
                total += cost
                measured += states[:, self.shown :]
        return total / steps, measured / steps

    def ask(self, policy: Policy, states: np.ndarray) -> np.ndarray:
        """The policy's actions in a batch of states, as flat rows."""
        seen = states[:, : self.shown].astype(self._dtype).reshape(-1, *self._shape)
        actions = np.array(policy(seen), float, order="C").reshape(len(states), -1)
        if isinstance(space := self.action_space, Box):
            return actions.clip(space.low.ravel(), space.high.ravel())
        return actions

    def move_all(self, states: np.ndarray, actions: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return _move_all(self.move, states, actions, draws, self.parameters)

    def _observe(self) -> np.ndarray:
        return self.state[: self.shown].astype(self._dtype).reshape(self._shape)


def floats(*shape: int) -> Box:
    return Box(-np.inf, np.inf, shape)


def mean_of(costs: np.ndarray, measures: dict[str, float]) -> Cost:
    """From the mean costs of independent copies."""
    return Cost(float(costs.mean()), float(costs.std(ddof=1)) / len(costs) ** 0.5, measures)


@njit  # Numba cannot cache a function that takes another
def _move_all(move, states, actions, draws, parameters):
    costs = np.empty(len(states))
    for copy in range(len(states)):
        costs[copy] = move(states[copy], actions[copy], draws[copy], *parameters)
    return costs
