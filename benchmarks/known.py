"""Generated environments on which any policy's true gain and bias can be worked out."""

from bisect import bisect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from scipy.stats import poisson

from nbwpg_torch import MDP
from nbwpg_torch.mdp.exact.evaluation import evaluate

_VIEWS = 2400  # distinct vectors, which are too many for any table


class Simulated(gymnasium.Env):
    """An MDP behind `reset` and `step`. The policy never sees the model.

    With `inputs` [S, D] a state shows as those numbers, and one more that is mere noise. With
    `ends`, the last state is a termination. With a `series`, every episode has the same draws.
    """

    def __init__(
        self, mdp: MDP, inputs: Any = None, ends: bool = False, limit: int = 0, series: Any = None
    ) -> None:
        self.mdp, self.inputs, self.ends, self.limit, self.series = mdp, inputs, ends, limit, series
        states, actions = mdp.shape
        self.levels = 1 if inputs is None else -(-_VIEWS // states)
        self.action_space, self.observation_space = Discrete(actions), Discrete(states)
        if inputs is not None:
            self.observation_space = Box(-np.inf, np.inf, (inputs.shape[1] + 1,))
        hours = np.ones(len(mdp.reward)) if mdp.duration is None else mdp.duration
        outcomes = list(
            zip(*(x.tolist() for x in (mdp.next_state, mdp.reward, hours)), strict=True)
        )
        spans = [slice(*mdp.offsets[pair : pair + 2]) for pair in range(states * actions)]
        self.rows = [(mdp.probability[s].cumsum()[:-1].tolist(), outcomes[s]) for s in spans]

    def show(self, state: int, level: int | None = None) -> Any:
        if self.inputs is None:
            return state
        level = int(self.levels * self.draw(1)) if level is None else level
        return np.array([*self.inputs[state], level / self.levels], np.float32)

    def draw(self, stream: int) -> float:
        if self.series is None:
            return self.np_random.random()
        return self.series[self.time % len(self.series), stream]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.time = 0
        return self.show(0), {}

    def step(self, action):
        chances, outcomes = self.rows[self.state * self.action_space.n + action]
        self.state, reward, hours = outcomes[bisect(chances, self.draw(0))]
        self.time += 1
        ended = self.ends and self.state == self.mdp.shape[0] - 1
        return self.show(self.state), reward, ended, self.time == self.limit, {"hours": hours}

    def truth(self, act: Callable[[Any], Any]) -> dict[str, float]:
        """On a recorded series, the gain is what the policy earns over the whole of it."""
        policy = np.zeros(self.mdp.shape)
        for state, level in np.ndindex(len(policy), self.levels):
            policy[state, act(self.show(state, level))] += 1 / self.levels
        values = evaluate(self.mdp, policy[None])
        gain = float(values.gain[0])
        if self.series is not None:
            seen, gain = self.reset()[0], 0.0
            for _ in self.series:
                seen, reward, *_ = self.step(act(seen))
                gain += reward / len(self.series)
        return {"gain": gain, "bias": float(values.bias[0])}


def _random(rng: np.random.Generator, states: int, actions: int = 3, end: float = 0.0) -> list:
    """Outcomes of a sparse chain in one class. With a chance of an `end`, it has one more state."""
    outcomes = []
    for state, action in np.ndindex(states, actions):
        targets = [(state + 1) % states, *rng.integers(states, size=2)]
        for target, chance in zip(targets, rng.dirichlet([2, 2, 2]), strict=True):
            outcomes.append((state, action, target, chance * (1 - end), rng.normal(1)))
        outcomes += [(state, action, states, end, 5 * rng.normal())] * bool(end)
    return outcomes + [(states, action, states, 1, 0) for action in range(actions * bool(end))]


def _shop(rng: np.random.Generator) -> MDP:
    shelf, mean, price = int(rng.integers(8, 20)), rng.uniform(1, 3), rng.uniform(4, 7)
    demands = poisson.pmf(range(12), mean) / poisson.cdf(11, mean)
    fixed, holding, outcomes = rng.uniform(0, 4), rng.uniform(0.1, 0.5), []
    for stock, order, demand in np.ndindex(shelf + 1, 5, 12):
        full = min(stock + 2 * order, shelf)
        left = max(full - demand, 0)
        profit = price * (full - left) - 4 * order - fixed * (order > 0) - holding * left
        outcomes.append((stock, order, left, demands[demand], profit))
    return MDP.from_outcomes(outcomes)


def _shown(mdp: MDP, vector: bool) -> Any:
    return np.arange(float(mdp.shape[0]))[:, None] if vector else None


def tables(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    return {"mdp": MDP.from_outcomes(_random(rng, int(rng.integers(5, 40))))}


def vectors(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    mdp = _shop(rng)
    return {"mdp": mdp, "inputs": _shown(mdp, True), "limit": int(rng.choice([0, 0, 100, 365]))}


def episodic(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    mdp = MDP.from_outcomes(_random(rng, int(rng.integers(5, 20)), end=rng.uniform(0.03, 0.3)))
    return {"mdp": mdp, "inputs": _shown(mdp, vector), "ends": True}


def durations(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    mdp = MDP.from_outcomes(_random(rng, states := int(rng.integers(3, 12))))
    hours = np.exp(rng.normal(size=states))[mdp.pair // 3] * rng.uniform(0.5, 1.5, len(mdp.pair))
    return {"mdp": replace(mdp, duration=hours), "inputs": _shown(mdp, vector)}


def heavy_traffic(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    """A queue whose server can work a little faster, at a price."""
    load, price, outcomes = rng.uniform(0.6, 0.97), rng.uniform(0.2, 1), []
    for jobs, fast in np.ndindex(80, 2):
        served = (1 + 0.03 * fast) / 2.1
        moves = (1, load / 2.1), (-1, served), (0, 1 - served - load / 2.1)
        outcomes += [
            (jobs, fast, min(max(jobs + d, 0), 79), p, -jobs - price * fast) for d, p in moves
        ]
    mdp = MDP.from_outcomes(outcomes)
    return {"mdp": mdp, "inputs": _shown(mdp, vector)}


def seasons(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    """Capacity is set against a load that follows the calendar. Half of them end after a cycle."""
    period, phase, outcomes = int(rng.choice([7, 52, 168, 365, 1200])), rng.uniform(0, 7), []
    angle = 2 * np.pi * np.arange(period) / period + phase
    for day, capacity, noise in np.ndindex(period, 3, 3):
        load = 1 + np.cos(angle[day]) + 0.5 * (noise - 1)
        outcomes.append((day, capacity, (day + 1) % period, 1 / 3, -load - (load - capacity) ** 2))
    inputs = np.c_[np.cos(angle), np.sin(angle)] if vector else None
    limit = period * -(-300 // period) * int(rng.integers(2))
    return {"mdp": MDP.from_outcomes(outcomes), "inputs": inputs, "limit": limit}


def replayed(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    mdp, days = _shop(rng), int(rng.integers(300, 3000))
    return {
        "mdp": mdp,
        "inputs": _shown(mdp, vector),
        "limit": days,
        "series": rng.random((days, 2)),
    }


def many_actions(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    """They change the chance of a win so little that noise picks the best-looking one."""
    states, actions, outcomes = int(rng.integers(30, 80)), int(rng.integers(10, 20)), []
    for state, action in np.ndindex(states, actions):
        win = 0.7 + rng.uniform(-0.01, 0.01)
        outcomes += [(state, action, to, 0.3, 0) for to in rng.integers(states, size=3)]
        outcomes += [(state, action, states, 0.1 * p, pay) for p, pay in ((win, 1), (1 - win, 0))]
    outcomes += [(states, action, states, 1, 0) for action in range(actions)]
    return {"mdp": MDP.from_outcomes(outcomes), "ends": True}


def rare_costs(rng: np.random.Generator, vector: bool) -> dict[str, Any]:
    """Whatever is done, a rare failure costs about as much as everything else pays."""
    states, chance = int(rng.integers(3, 10)), 10 ** rng.uniform(-3.7, -2)
    outcomes = [(s, a, to, p * (1 - chance), pay) for s, a, to, p, pay in _random(rng, states)]
    outcomes += [(s, a, 0, chance, -1 / chance) for s, a in np.ndindex(states, 3)]
    mdp = MDP.from_outcomes(outcomes)
    return {"mdp": mdp, "inputs": _shown(mdp, vector)}


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        *(tables, vectors, episodic, durations, heavy_traffic),
        *(seasons, replayed, many_actions, rare_costs),
    )
}


def generated(kind: str, seed: int) -> Callable[[], Simulated]:
    """A function that makes the environment. Of the kinds that have both, odd seeds are vectors."""
    arguments = KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]), seed % 2 == 1)
    return lambda: Simulated(**arguments)
