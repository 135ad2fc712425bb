"""Problems that the far future or a tie in gain decides, behind observations that never repeat.

No table of observations can then be kept, yet every policy has an exact gain and bias.
"""

from bisect import bisect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from scipy.stats import poisson

from benchmarks.problems.problem import Policy
from nbwpg_torch import MDP
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.problems import horizons
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS, PROBLEMS

BLUR, _DRAWS = 0.2, 40


class Worth(NamedTuple):
    gain: float
    bias: float


def backlog() -> MDP:
    """A plant opens 120 orders behind, which it never is again. Overtime costs its square."""
    chances = poisson.pmf(range(9), 2) / poisson.cdf(8, 2)

    def outcomes(state, overtime):
        for orders, chance in enumerate(chances):
            left = int(np.clip(state[0] + orders - overtime - 3, 0, 160))
            yield chance, (left,), -state[0] / 20 - 0.4 * overtime**2

    return horizons.model((120,), 5, outcomes)


def slow_wear() -> MDP:
    """Running hard pays a fifth more, and wears through the 40 stages of a life far sooner."""

    def outcomes(state, hard):
        wears, pay = 0.02 + 0.03 * hard, 1 + 0.2 * hard
        yield 1 - wears, state, pay
        yield (wears, (0,), pay - 400) if state[0] == 39 else (wears, (state[0] + 1,), pay)

    return horizons.model((0,), 2, outcomes)


def goodwill(pace: float = 0.1) -> MDP:
    """A higher price earns more at once, and over hundreds of steps it drives customers away."""

    def outcomes(state, price):
        (customers,), loyal = state, (1, 0.84, 0.6, 0.36)[price]
        joins, leaves = loyal * (50 - customers) / 50, (1 - loyal) * customers / 50
        revenue = customers * (1 + 0.3 * price) / 10
        yield from _wandering(customers, pace * joins, pace * leaves, revenue, revenue)

    return horizons.model((10,), 4, outcomes)


def fishery(growth: float = 0.02) -> MDP:
    """A depleted stock must be left to grow for hundreds of steps. The last fish ends it."""

    def outcomes(state, effort):
        (fish,) = state
        yield from _wandering(fish, growth * fish * (60 - fish) / 60, 0.0028 * effort * fish, 0, 10)

    return horizons.model((12,), 6, outcomes)


def _wandering(count: int, up: float, down: float, reward: float, if_down: float):
    moves = (up, count + 1, reward), (down, count - 1, if_down), (1 - up - down, count, reward)
    return ((chance, (later,), paid) for chance, later, paid in moves if chance > 0)


MODELS: dict[str, Callable[..., MDP]] = {
    "admission": PROBLEMS["queue"].build,
    "admission-late": PROBLEMS["queue-completion"].build,
    "just-in-time": horizons.just_in_time,
    "build-out": horizons.build_out,
    "backlog": backlog,
    "fishery": fishery,
    "slow-wear": slow_wear,
    "goodwill": goodwill,
    "lure": PROBLEMS["lure"].build,
} | {name: PROBLEMS[name].build for name in PAPER_PROBLEMS}


class Blurred(gymnasium.Env):
    """Shows a model's state with noise on each number, and one more number that is only noise."""

    def __init__(self, name: str, **arguments) -> None:
        self.mdp = mdp = MODELS[name](**arguments)
        (states, actions), numbers = mdp.shape, mdp.coordinates
        if numbers is None:  # a queue's state counts its jobs, and then an arrival
            index = np.arange(states)
            numbers = np.c_[divmod(index, 2)] if name.startswith("admission") else index[:, None]
        self._numbers = np.pad(numbers, ((0, 0), (0, 1))) - BLUR
        self.observation_space = Box(-1e3, 1e3, self._numbers.shape[1:])
        self.action_space = Discrete(actions)
        self._outcomes = []
        for pair in range(states * actions):
            rows = np.flatnonzero(mdp.pair == pair)
            rows = rows[mdp.next_state[rows].argsort(kind="stable")]
            columns = mdp.probability[rows].cumsum()[:-1], mdp.next_state[rows], mdp.reward[rows]
            self._outcomes.append([column.tolist() for column in columns])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._state = int(self.mdp.start.argmax())
        return self._seen(self._state, self.np_random), {}

    def step(self, action):
        bounds, states, rewards = self._outcomes[self._state * self.action_space.n + action]
        outcome = bisect(bounds, self.np_random.random())
        self._state = states[outcome]
        return self._seen(self._state, self.np_random), rewards[outcome], False, False, {}

    def best(self) -> Worth:
        solution = solve(self.mdp)
        return Worth(solution.gain, solution.bias)

    def worth(self, policy: Policy) -> Worth:
        values = evaluate(self.mdp, self.chances(policy)[None])
        return Worth(float(values.gain[0]), float(values.bias[0]))

    def chances(self, policy: Policy) -> np.ndarray:
        """[S, A] how often the policy takes each action, over the noise."""
        states = np.arange(len(self._numbers)).repeat(_DRAWS)
        actions = np.ravel(policy(self._seen(states, np.random.default_rng(0))))
        return np.eye(self.action_space.n)[actions].reshape(-1, _DRAWS, self.action_space.n).mean(1)

    def _seen(self, state, random: np.random.Generator) -> np.ndarray:
        numbers = self._numbers[state]
        return (numbers + 2 * BLUR * random.random(numbers.shape)).astype(np.float32)


class Tank(gymnasium.Env):
    """A tie with real amounts. Fuel is bought at 2 and sold at 4, and is free to keep.

    Demand is uniform from 0 to 3. The best policy tops the tank up to 3, for a bias of -3.
    """

    observation_space, action_space = Box(0, 12, (1,)), Box(0, 5, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._fuel = 0.0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        bought = min(float(action[0]), 12 - self._fuel)
        sold = min(3 * self.np_random.random(), self._fuel + bought)
        self._fuel += bought - sold
        return np.float32([self._fuel]), 4 * sold - 2 * bought, False, False, {}

    def best(self) -> Worth:
        return Worth(3.0, -3.0)

    def worth(self, policy: Policy) -> Worth:
        """On a grid of a fiftieth of a unit, which is exact to three digits."""
        fuel = np.arange(601)
        orders = np.clip(policy(np.float32(fuel[:, None] / 50)), 0, 5).ravel()
        filled = np.minimum(fuel + np.round(50 * orders).astype(int), 600)
        chances = np.r_[0.5, np.ones(149), 0.5] / 150

        def outcomes(state, _):
            for demand, chance in enumerate(chances):
                sold = min(demand, level := int(filled[state[0]]))
                yield chance, (level - sold,), (4 * sold - 2 * (level - state[0])) / 50

        solution = solve(horizons.model((0,), 1, outcomes))
        return Worth(solution.gain, solution.bias)


class Shelves(gymnasium.Env):
    """A tie with rows: several just-in-time shops that pay one total, each with its own demand.

    A row is a shop's stock, with noise, and its largest demand. Its best level is that demand.
    """

    _MOST = np.array([2, 3, 4, 3])
    observation_space, action_space = Box(-1, 13, (4, 2)), MultiDiscrete([6] * 4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._stock = np.zeros(4, int)
        return self._seen(self._stock, self.np_random), {}

    def step(self, action):
        self._stock, reward = self._moved(self._stock, action, self.np_random.random(4))
        return self._seen(self._stock, self.np_random), reward, False, False, {}

    def best(self) -> Worth:
        """Each shop earns 2 on its mean demand, and has paid 2 for as much stock again."""
        return Worth(float(self._MOST.sum()), -float(self._MOST.sum()))

    def worth(self, policy: Policy) -> Worth:
        """By simulation, since a row's action may depend on the others.

        Sales that are lost give the gain. The bias is the stock that is tied up, if none are.
        """
        random, stock = np.random.default_rng(0), np.zeros((2000, 4), int)
        lost, held = [], []
        for _ in range(200):
            orders, draws = policy(self._seen(stock, random)), random.random(stock.shape)
            demand = (draws * (self._MOST + 1)).astype(int)
            lost.append((demand - np.minimum(stock + orders, 12)).clip(0).sum(1).mean())
            stock, _ = self._moved(stock, orders, draws)
            held.append(stock.sum(1).mean())
        late = np.mean(lost[50:])
        early = 2 * (np.sum(lost[:50]) - 50 * late)
        return Worth(self.best().gain - 2 * late, -2 * np.mean(held[50:]) - early)

    def _moved(self, stock, orders, draws):
        filled = np.minimum(stock + orders, 12)
        sold = np.minimum((draws * (self._MOST + 1)).astype(int), filled)
        return filled - sold, (4.0 * sold - 2 * (filled - stock)).sum(-1)

    def _seen(self, stock, random: np.random.Generator) -> np.ndarray:
        seen = np.empty((*stock.shape, 2), np.float32)
        seen[..., 0], seen[..., 1] = stock + BLUR * (2 * random.random(stock.shape) - 1), self._MOST
        return seen


def problem_named(name: str, **arguments) -> Callable[[], Blurred | Tank | Shelves]:
    return {"tank": Tank, "shelves": Shelves}.get(name) or partial(Blurred, name, **arguments)
