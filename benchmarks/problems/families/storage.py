"""Families of storage problems. Each shows the time as a sine and a cosine, last of all."""

import math

import numpy as np
from gymnasium.spaces import Box

from benchmarks.problems.draws import compiled, normal
from benchmarks.problems.families.references import Tuned
from benchmarks.problems.problem import floats


class Battery(Tuned):
    """Trading on a price that follows the hour of the day, with persistent noise.

    It shows the charge and the price. The action is the share of full power at which to charge, or
    below 0 to discharge. The rule trades on the gap between the price and a linear value of charge.
    """

    guesses = (0, 3), (0, 3), (0, 3), (0.3, 0.2), (8, 4), (3, 2), (-0.5, 0.7)
    draw_count, steps = 2, 2_400

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        super().__init__(floats(4), Box(-1, 1, (1,)), [0, 40, 0, 1])
        low, high = [3, 0.88, 8, 0.6, 3], [8, 0.97, 20, 0.9, 8]
        self.parameters = tuple(random.uniform(low, high))

    @staticmethod
    @compiled
    def move(state, power, draws, capacity, efficiency, swing, persistence, noise):
        stored = min(max(power[0], -state[0]), capacity - state[0])
        cost = state[1] * stored * (1 / efficiency if stored > 0 else efficiency)
        surprise = state[1] - 40 - swing * state[2]
        _turn(state, 24)
        surprise = persistence * surprise + noise * normal(draws[0], draws[1])
        state[0], state[1] = state[0] + stored, 40 + swing * state[2] + surprise
        return cost

    def heuristic(self, observations, base, by_sine, by_cosine, by_price, by_charge, band, haste):
        charge, price, sine, cosine = observations.T[..., None]
        worth = base + by_sine * sine + by_cosine * cosine + by_price * (price - 40)
        gap = worth - by_charge * (charge / self.parameters[0] - 0.5) - (price - 40)
        return np.exp(haste) * np.sign(gap) * (abs(gap) - band).clip(0)


class Reservoir(Tuned):
    """Releases from a reservoir with a seasonal, persistent inflow whose median is 1.

    A shortfall from the demand costs its square, as does a spill of up to 2. It shows the volume
    and the last inflow. The rule is a linear decision rule (ReVelle and others 1969) that hedges
    below the demand and makes room above it.
    """

    guesses = (0.7, 0.2), (0.5, 0.3), (0.7, 0.15), (0.8, 0.3), *[(0, 0.1)] * 3, *[(0.4, 0.4)] * 3
    draw_count, steps = 2, 2_400
    generations = 45  # for its ten knobs

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng(seed)
        super().__init__(floats(4), Box(0, 3, (1,)), [0, 1, 0, 1])
        low, high = [3, 1, 0.4, 0.4, 0.25, 2], [7, 1.3, 0.8, 0.8, 0.4, 6]
        self.parameters = tuple(random.uniform(low, high))

    @staticmethod
    @compiled
    def move(state, release, draws, capacity, demand, swing, persistence, noise, flood):
        released = min(release[0], state[0])
        surprise = math.log(state[1]) - swing * state[2]
        _turn(state, 12)
        surprise = persistence * surprise + noise * normal(draws[0], draws[1])
        state[1] = math.exp(swing * state[2] + surprise)
        volume = state[0] - released + state[1]
        state[0] = min(volume, capacity)
        short, spilled = max(demand - released, 0), volume - state[0]
        return 10 * short**2 + flood * min(spilled, 2) ** 2

    def heuristic(self, observations, base, slope, full, haste, *weights):
        capacity, demand, *_ = self.parameters
        volume, inflow, sine, cosine = observations.T[..., None]
        for_hedging, for_room = (
            by_inflow * (inflow - 1) + by_sine * sine + by_cosine * cosine
            for by_inflow, by_sine, by_cosine in (weights[:3], weights[3:])
        )
        hedged = np.minimum(base + slope * volume / capacity + for_hedging, demand)
        return hedged + haste * (volume - full * capacity + for_room).clip(0)


@compiled
def _turn(state, period):
    angle = math.atan2(state[-2], state[-1]) + 2 * math.pi / period
    state[-2], state[-1] = math.sin(angle), math.cos(angle)
