"""Small environments that each need one feature of the trainer, and whose best cost is known."""

import cmath
import math
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from benchmarks import plain


class Year(gymnasium.Env):
    """Supply follows a load that peaks once a year. An hour costs the load and the squared miss.

    The load is in view, so the best policy never misses, and earns -1 an hour over a whole year.
    """

    hours = 8760
    observation_space, action_space = Box(-np.inf, np.inf, (3,)), Box(-1, 3, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.now = 0
        return self._observe(), {}

    def step(self, supply):
        reward = -self.load - (self.load - float(supply[0])) ** 2
        self.now += 1
        return self._observe(), reward, False, self.now == self.hours, {}

    def _observe(self) -> np.ndarray:
        season = cmath.exp(2j * math.pi * self.now / self.hours)
        self.load = 1 + season.real + self._noise()
        return np.array([season.real, season.imag, self.load], np.float32)

    def _noise(self) -> float:
        """Drawn in each step. With all drawn at the reset, the trainer takes an easier path."""
        return self.np_random.uniform(-0.2, 0.2)


class RecordedYear(Year):
    """Every episode replays the same loads, whatever its seed.

    They also follow the week, which no input shows. No critic can fit that, so successive TD errors
    are correlated.
    """

    def reset(self, *, seed=None, options=None):
        self.recording = iter(np.random.default_rng(0).uniform(-0.2, 0.2, self.hours + 1).tolist())
        return super().reset(seed=seed)

    def _noise(self) -> float:
        return 0.4 * next(self.recording) + 0.15 * math.sin(2 * math.pi * self.now / 168)


class Tank(gymnasium.Env):
    """A mixed action: whether to pay for a delivery, and how much it brings at once.

    Demand is nearly steady, and what cannot be met is lost. An (s, S) rule is optimal.
    """

    demand = 1.5, 2.5  # uniform between these
    observation_space = Box(0, 40, (1,))
    action_space = Dict(amount=Box(0, 20, (1,)), deliver=Discrete(2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0.0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        asked, order = self.np_random.uniform(*self.demand), float(action["amount"][0])
        self.stock, cost = self.day(self.stock, action["deliver"], order, asked)
        return np.array([self.stock], np.float32), -float(cost), False, False, {}

    @staticmethod
    def day(stock: Any, deliver: Any, amount: Any, asked: float) -> tuple[Any, Any]:
        """The next stock and the cost, for one tank or an array of them."""
        left = np.minimum(stock + deliver * amount, 40) - asked
        kept = np.maximum(left, 0)
        return kept, 20 * deliver + 0.5 * kept + 10 * (kept - left)

    def gap(self, act: Callable[[Any], Any], days: int = 10_000) -> float:
        """To the best (s, S) rule on a grid, on the same demands, as a share of its cost."""
        low, high = np.meshgrid(np.arange(1, 3, 0.1), np.arange(9, 16, 0.25))
        stock, stocks, cost, costs = 0.0, np.zeros_like(low), 0.0, 0.0
        for asked in np.random.default_rng(0).uniform(*self.demand, days):
            action = act(np.array([stock], np.float32))
            stock, ours = self.day(stock, action["deliver"], float(action["amount"][0]), asked)
            stocks, theirs = self.day(stocks, stocks < low, high - stocks, asked)
            cost, costs = cost + ours, costs + theirs
        return float(cost / costs.min() - 1)


class CappedShop(plain.LostSales):
    """Lost sales with lead 2, where a mask keeps the stock and the orders within a capacity.

    No optimal policy exceeds it, so the optimum is that of the built-in `lost-sales`.
    """

    capacity = 20

    def __init__(self) -> None:
        super().__init__(2, 4, box=True)

    @classmethod
    def info(cls, state: Any) -> dict[str, Any]:
        return {"action_mask": np.arange(16) <= cls.capacity - sum(state)}

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], self.info(self.state)

    def step(self, action):
        if action > self.capacity - sum(self.state):
            raise ValueError(f"The mask forbids an order of {action} in {self.state}.")
        return *super().step(action)[:4], self.info(self.state)


MOST_WEAR = 7
_WEARS, _SHIFT, _COST_OF_WEAR = 0.4, 8, 3  # a shift's chance of wear, its hours, and its unit cost
_SERVICE_HOURS, _SERVICE_COST = 100, 120


def press(decide: Callable[..., Any], random: np.random.Generator) -> None:
    """A model with its own loop. Services are slow, so ignoring the clock gives a worse policy.

    A mask forbids servicing a new press, and running a worn-out one.
    """
    hours = cost = wear = 0
    while True:
        if decide(wear, now=hours, total_cost=cost, mask=[wear < MOST_WEAR, wear > 0]):
            hours, cost, wear = hours + _SERVICE_HOURS, cost + _SERVICE_COST, 0
        else:
            hours, cost = hours + _SHIFT, cost + _COST_OF_WEAR * wear**2
            wear += int(random.random() < _WEARS)


def press_cost(serviced_at: int) -> float:
    """The cost an hour of servicing at that wear, by the renewal reward theorem."""
    cost = sum(_COST_OF_WEAR * wear**2 for wear in range(serviced_at)) / _WEARS + _SERVICE_COST
    return cost / (_SHIFT * serviced_at / _WEARS + _SERVICE_HOURS)
