"""A kiosk with many items, each of which reports its own costs. `reorder` is a rule to tune."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete

LEAD, MOST = 3, 200  # days until an order arrives, and the largest order


class Kiosk(gymnasium.Env):
    """A unit costs a hundredth to keep for a day, and an order costs 2. Unmet demand is lost."""

    observation_names = ("stock", "position", "mean")

    def __init__(self, items=12, penalty=0.0):
        self.observation_space = Box(0, np.inf, (items, 3))
        self.action_space = MultiDiscrete([MOST + 1] * items)
        self.mean, self.penalty = np.geomspace(0.5, 10, items), penalty

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.coming = np.ceil(10 * self.mean), np.zeros((LEAD, len(self.mean)))
        return self.observe(), {}

    def step(self, orders):
        demand = self.np_random.poisson(self.mean)
        lost, left = np.maximum(demand - self.stock, 0), np.maximum(self.stock - demand, 0)
        costs = left / 100 + 2 * (orders > 0) + self.penalty * lost
        self.stock, self.coming = left + self.coming[0], np.vstack([self.coming[1:], orders])
        info = {"row_rewards": -costs, "lost": lost, "demand": demand}
        return self.observe(), -costs.sum(), False, False, info

    def observe(self):
        return np.float32([self.stock, self.stock + self.coming.sum(0), self.mean]).T


def reorder(rows, safety=3.0, cover=5.0):
    """At `safety` deviations above the lead time's demand, order `cover` days more than that."""
    _, position, mean = rows.T
    point = (LEAD + 1) * mean + safety * np.sqrt((LEAD + 1) * mean)
    orders = np.ceil(point + cover * mean - position) * (position <= point)
    return orders.clip(0, MOST).astype(int)
