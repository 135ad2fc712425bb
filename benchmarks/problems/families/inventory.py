"""Families of inventory problems."""

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from benchmarks.problems.draws import compiled, normal, poisson, poisson_breaks
from benchmarks.problems.families.references import Solved, Tuned
from benchmarks.problems.problem import floats


class Perishable(Solved):
    """Stock that expires (Nahmias 1975; Fries 1975), shown by age with the oldest first.

    An order arrives fresh in the next period. The oldest sells first, and unmet demand is lost.
    """

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        life = random.integers(2, 5)
        mean, holding, waste, penalty = random.uniform([2.5, 0.1, 3, 4], [4.5, 0.6, 8, 10])
        super().__init__(floats(life), Discrete(10))
        self.parameters = mean, holding, waste, penalty
        self.most, self.breaks = (9,) * life, (poisson_breaks(mean),)

    @staticmethod
    @compiled
    def move(stock, order, draws, mean, holding, waste, penalty):
        unmet = float(poisson(mean, draws[0]))
        for age in range(len(stock)):
            sold = min(unmet, stock[age])
            stock[age] -= sold
            unmet -= sold
        cost = penalty * unmet + waste * stock[0] + holding * stock[1:].sum()
        for age in range(len(stock) - 1):
            stock[age] = stock[age + 1]
        stock[-1] = order[0]
        return cost


class JointReplenishment(Tuned):
    """Items that share the cost of a delivery, which comes at once. Unmet demand is lost.

    A row is an item's stock and its mean demand. The rule orders once the total shortfall is large
    enough, and then tops up each item that is low, after Balintfy's (1964) can-order policy.
    """

    guesses = (1.5, 0.5), (2, 1.5), (3, 1), (3, 1), (2, 1.5)

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        means = random.uniform(0.8, 2.5, random.integers(4, 9))
        super().__init__(
            floats(len(means), 2), MultiDiscrete([16] * len(means)), np.outer(means, [0, 1])
        )
        self.parameters = tuple(random.uniform([15, 1, 0.4, 6], [35, 3, 1, 12]))
        self.draw_count = len(means)

    @staticmethod
    @compiled
    def move(state, orders, draws, delivery, line, holding, penalty):
        cost = delivery * orders.any()
        for item in range(len(orders)):
            left = min(state[2 * item] + orders[item], 40) - poisson(
                state[2 * item + 1], draws[item]
            )
            cost += line * (orders[item] > 0) + (holding if left > 0 else -penalty) * left
            state[2 * item] = max(left, 0)
        return cost

    def heuristic(self, observations, low, urgent, joins, cover, safety):
        stock, mean = observations[..., 0], observations[..., 1]
        is_due = (low * mean - stock).clip(0).sum(1, keepdims=True) > urgent
        orders = (cover * mean + safety - stock).round().clip(0, 15)
        return orders * (is_due & (stock < joins * mean))


class FixedCost(Solved):
    """Backlog with a fixed cost for each order, and a market that is quiet or busy in turn.

    It shows the net stock and the market. An (s, S) for each market is optimal where orders have
    no limit (Scarf 1960; Song and Zipkin 1993).
    """

    least, most, draw_count = (-20, 0), (40, 1), 2

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        super().__init__(MultiDiscrete([61, 2], start=self.least), Discrete(31))
        self.parameters = tuple(random.uniform([1, 4, 0.03, 15, 4], [3, 7, 0.15, 50, 15]))

    @staticmethod
    @compiled
    def move(state, order, draws, quiet, busy, change, fixed, backlog):
        left = min(state[0] + order[0], 40) - poisson(busy if state[1] else quiet, draws[0])
        state[0] = max(left, -20)
        if draws[1] < change:
            state[1] = 1 - state[1]
        return fixed * (order[0] > 0) + (left if left > 0 else -backlog * left)

    def breaks_at(self, states, actions):
        quiet, busy, change, *_ = self.parameters
        demands = poisson_breaks(quiet), poisson_breaks(busy)
        padded = np.pad(demands[0], (0, len(demands[1]) - len(demands[0])), "edge")
        return np.where(states[:, 1:], demands[1], padded), [change]


class Warehouse(Tuned):
    """A warehouse that supplies several shops (Eppen and Schrage 1981), which lose unmet demand.

    It shows the warehouse's stock, its two orders on their way, and each shop's stock. An action is
    the warehouse's order and then each shop's, which are cut in proportion if stock is short. The
    rule is an echelon base stock, with a cap on the warehouse's order.
    """

    guesses = (5.5, 0.7), (1.4, 0.2), (2, 0.3), (1.5, 0.7)

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.means = random.uniform(3, 10, random.integers(3, 6))
        self.deviations = self.means * random.uniform(0.25, 0.5, len(self.means))
        most = np.float32(3 * np.r_[self.means.sum(), self.means])
        super().__init__(floats(3 + len(self.means)), Box(0 * most, most))
        self.parameters = self.means, self.deviations, *random.uniform([0.2, 5], [0.6, 15])
        self.draw_count = 2 * len(self.means)

    @staticmethod
    @compiled
    def move(state, orders, draws, means, deviations, holding, penalty):
        asked = orders[1:].sum()
        share = min(state[0] / asked, 1) if asked > 0 else 0.0
        kept = max(state[0] - asked, 0)
        state[0], state[1], state[2], cost = kept + state[1], state[2], orders[0], holding * kept
        for shop in range(len(means)):
            demand = means[shop] + deviations[shop] * normal(draws[2 * shop], draws[2 * shop + 1])
            left = state[3 + shop] - max(demand, 0)
            cost += left if left > 0 else -penalty * left
            state[3 + shop] = max(left, 0) + share * orders[1 + shop]
        return cost

    def heuristic(self, observations, echelon, cap, cover, safety):
        total = self.means.sum()
        central = np.minimum(echelon * total - observations.sum(1, keepdims=True), cap * total)
        shops = cover * self.means + safety * self.deviations - observations[:, 3:]
        return np.hstack([central, shops])
