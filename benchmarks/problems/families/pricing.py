"""Families of pricing problems. A step is one event of a uniformised chain."""

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

from benchmarks.problems.draws import compiled
from benchmarks.problems.families.references import Solved
from benchmarks.problems.problem import floats


class QueuePricing(Solved):
    """A real price for joining a queue whose jobs are costly to hold (Low 1974).

    It shows the jobs. What customers will pay has a Weibull distribution.
    """

    most = (30,)

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        load, worth, shape, holding = random.uniform([1.5, 6, 1.5, 0.05], [4, 10, 3, 0.25])
        super().__init__(floats(1), Box(0, 20, (1,)))
        self.parameters = load / (1 + load), worth, shape, holding

    @staticmethod
    @compiled
    def move(jobs, price, draws, arrival, worth, shape, holding):
        cost = holding * jobs[0]
        if draws[0] > arrival:
            jobs[0] = max(jobs[0] - 1, 0)
        elif jobs[0] < 30 and draws[0] < arrival * np.exp(-((price[0] / worth) ** shape)):
            jobs[0] += 1
            cost -= price[0]
        return cost

    def breaks_at(self, states, actions):
        arrival, worth, shape, _ = self.parameters
        return (arrival * np.exp(-((actions / worth) ** shape) * [1, 0]),)


class Rental(Solved):
    """Short and long hires from one pool, each at one of nine prices.

    After Paschalidis and Tsitsiklis (2000). It shows the units that are out on each kind of hire,
    and whether the season is high. Demand falls in a line, to nothing at the highest price in the
    high season, and at half of that otherwise.
    """

    draw_count = 2

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        units, returns = random.integers(6, 13), np.array([1, random.uniform(0.2, 0.5)])
        arrivals = units * returns * random.uniform(1, 3, 2)
        total = arrivals.sum() + units * returns.sum()
        worth, change = random.uniform([8, 12], [12, 30]), random.uniform(0.005, 0.03)
        super().__init__(MultiDiscrete([units + 1, units + 1, 2]), MultiDiscrete([9, 9]))
        self.most = units, units, 1
        self.parameters = arrivals / total, returns / total, worth, units, change

    @staticmethod
    @compiled
    def move(state, prices, draws, arrivals, returns, worth, units, change):
        cost, event = 0.0, draws[0]
        for kind in range(2):
            demand = arrivals[kind] * (1 - prices[kind] / (4 + 4 * state[2]))
            if 0 <= event < demand and state[0] + state[1] < units:
                state[kind] += 1
                cost = -worth[kind] * prices[kind] / 8
            event -= arrivals[kind]
            state[kind] -= 0 <= event < returns[kind] * state[kind]
            event -= returns[kind] * units
        if draws[1] < change:
            state[2] = 1 - state[2]
        return cost

    def breaks_at(self, states, actions):
        arrivals, returns, _, units, change = self.parameters
        first = np.array([0, arrivals[0] + returns[0] * units])  # where each kind's events begin
        hired = arrivals * (1 - actions / (4 + 4 * states[:, 2:])).clip(0)
        ends = np.broadcast_arrays(0, hired, arrivals, arrivals + returns * states[:, :2])
        return np.hstack([first + each for each in ends]), [change]
