"""Problems that come with a rule to tune. Each rule takes one observation, or a batch."""

from functools import partial

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from scipy import stats

from benchmarks.problems.draws import compiled, poisson, poisson_breaks
from benchmarks.problems.problem import Cost, Policy, Problem, floats
from benchmarks.problems.small import SmallProblem
from nbwpg_torch import from_function, solve


def capped_base_stock(states, level, cap):
    return np.minimum(level - states.sum(-1), cap).clip(0).astype(int)


def reorder(states, point, level):
    """The (s, S) rule."""
    position = states.sum(-1)
    return ((level - position).clip(0, 200) * (position <= point)).astype(int)


def wear_limits(parts, visit, even, odd):
    wear, limit = parts[..., 0], np.where(parts[..., 1], odd, even)
    return ((wear.max(-1, keepdims=True) >= visit) & (wear >= limit)).astype(np.int8)


def echelon_levels(states, first, second, third, store):
    echelons = states[..., ::-1].cumsum(-1)[..., ::-1][..., (0, 2, 6, 9)]
    return (np.float32([first, second, third, store]) - echelons).clip(0, 20)


def base_stock(states, level):
    return (level - states.sum(-1)).clip(0, 30).astype(int)


class BulkShop(Problem):
    """Lost sales with a lead of 3, a demand of 20, and 100 for each order of up to 200 units."""

    def __init__(self) -> None:
        super().__init__(floats(3), Discrete(201))

    @staticmethod
    @compiled
    def move(state, order, draws):
        left = state[0] - poisson(20.0, draws[0])
        state[0], state[1], state[2] = max(left, 0) + state[1], state[2], order[0]
        return (left if left > 0 else -9 * left) + 100 * (order[0] > 0)


class NewestFirst(SmallProblem):
    """Perishables whose customers take the newest (Haijema and Minner 2019).

    The state is the stock from the oldest to the newest, and then what is on its way.
    """

    OPTIMA = {(3, 0): 50.248, (3, 1): 75.847, (4, 0): 35.787}  # noqa: RUF012

    def __init__(self, life: int = 3, lead: int = 0) -> None:
        cap = int(stats.poisson.median(4 * (life + lead + 1)))
        super().__init__(floats(life + lead - 1), Discrete(31))
        self.parameters, self.best = (life, cap), self.OPTIMA[life, lead]
        self.most, self.breaks = (cap,) * self.shown, (poisson_breaks(4),)

    @staticmethod
    @compiled
    def move(state, order, draws, life, cap):
        stock = np.append(state, min(order[0], max(cap - state.sum(), 0)))
        unmet = float(poisson(4.0, draws[0]))
        for age in range(life - 1, -1, -1):
            sold = min(unmet, stock[age])
            stock[age] -= sold
            unmet -= sold
        state[:] = stock[1:]
        return 100 * (unmet + stock[0])


class RandomLeads(gymnasium.Env):
    """Each unit ordered has its own exponential lead (Stolyar and Wang). Demand is backlogged.

    The state is the net stock and the units on order. A step lasts until the next event.
    """

    observation_space, action_space, best = floats(2), Discrete(31), 5.358

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.net = self.due = 0
        return np.zeros(2, np.float32), {}

    def step(self, order):
        due = min(self.due + int(order), 100)
        time, cost = 1 / (10 + due / 2), max(self.net, -9 * self.net)
        arrives = self.np_random.random() >= 10 * time
        self.net, self.due = self.net + 2 * arrives - 1, due - arrives
        return np.float32([self.net, self.due]), -cost * time, False, False, {"time": time}

    def cost(self, policy: Policy) -> Cost:
        """Exact, with the net stock kept within 60 of zero."""
        states = np.indices((121, 101)).reshape(2, -1).T - (60, 0)
        orders = np.reshape(policy(np.float32(states)), (121, 101))

        def outcomes(is_cost, state, _):
            (net, due), cost = state, max(state[0], -9 * state[0]) if is_cost else 1
            time = 1 / (10 + (due := min(due + int(orders[net + 60, due]), 100)) / 2)
            yield 10 * time, (max(net - 1, -60), due), cost * time
            yield due / 2 * time, (min(net + 1, 60), max(due - 1, 0)), cost * time

        chains = (from_function((0, 0), lambda _: [0], partial(outcomes, x)) for x in (True, False))
        cost, time = (solve(chain, "gain").gain for chain in chains)
        return Cost(cost / time)
