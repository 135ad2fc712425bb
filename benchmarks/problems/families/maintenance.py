"""Families of maintenance problems."""

import math

import numpy as np
from gymnasium.spaces import MultiBinary, MultiDiscrete

from benchmarks.problems.draws import compiled, poisson, poisson_breaks
from benchmarks.problems.families.references import Solved, Tuned
from benchmarks.problems.problem import floats


class Spares(Solved):
    """Two machines wear from 0 to failure at 5, and a replacement takes a spare from a small store.

    It shows their wear, the spares in store and those on order, of which one may arrive in each
    period. An action says whether to replace each machine, and whether to order a spare.
    """

    most, draw_count = (5, 5, 3, 3), 3

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        rates, arrival = random.uniform(0.2, 0.6, 2), random.uniform(0.3, 0.6)
        super().__init__(MultiDiscrete([6, 6, 4, 4]), MultiDiscrete([2, 2, 2]))
        self.parameters = rates, arrival, *random.uniform([6, 15, 10, 0.3], [12, 40, 25, 1])
        self.breaks = *(poisson_breaks(rate)[:5] for rate in rates), [arrival]

    @staticmethod
    @compiled
    def move(state, action, draws, rates, arrival, replacement, repair, downtime, holding):
        cost = 0.0
        for machine in range(2):
            if action[machine] and state[2]:
                cost += replacement + repair * (state[machine] == 5)
                state[machine], state[2] = 0, state[2] - 1
            state[machine] = min(state[machine] + poisson(rates[machine], draws[machine]), 5)
            cost += downtime * (state[machine] == 5)
        if action[2] and state[2] + state[3] < 3:
            state[3] += 1
        if state[3] and draws[2] < arrival:
            state[2], state[3] = state[2] + 1, state[3] - 1
        return cost + holding * state[2]


class Components(Tuned):
    """Components in series wear by real amounts, and the machine is down while any has reached 1.

    Replacements share the cost of a stop, which is waived when a chance to stop comes by. It shows
    each wear and whether there is such a chance. The rule sets limits on the life that is left.
    """

    guesses = (2.5, 1), (5, 2), (5, 2), (0, 0.1)

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.rates = random.uniform(0.02, 0.08, random.integers(5, 11))
        super().__init__(floats(len(self.rates) + 1), MultiBinary(len(self.rates)))
        self.parameters = self.rates, *random.uniform([0.05, 15, 3, 50], [0.2, 40, 8, 150])
        self.draw_count = len(self.rates) + 1

    @staticmethod
    @compiled
    def move(state, replace, draws, rates, chance, stop, replacement, downtime):
        cost = stop * (replace.any() and not state[-1]) + replacement * replace.sum()
        for part in range(len(rates)):
            wear = state[part] * (1 - replace[part]) - rates[part] * math.log(1 - draws[part])
            state[part] = min(wear, 1)
        state[-1] = draws[-1] < chance
        return cost + downtime * (state[:-1].max() == 1)

    def heuristic(self, observations, urgent, joins, when_free, margin):
        life, is_free = (1 - margin - observations[:, :-1]) / self.rates, observations[:, -1:] > 0
        is_due = life.min(1, keepdims=True) < urgent
        return np.where(is_free, life < when_free, is_due & (life < joins))
