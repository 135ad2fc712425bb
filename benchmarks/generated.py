"""Small random MDPs that tempt a learner to give up gain, and a way to hide their tables."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from scipy import stats

from nbwpg_torch import MDP, solve
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.problems.environments import FiniteEnv

KINDS = ("penalty", "rare loss", "heavy tails", "true tie", "near-tie")


class Shown(gymnasium.Env):
    """An MDP whose states appear as `views`: indices, or the rows of a matrix."""

    def __init__(self, mdp: MDP, views: Any) -> None:
        self._inner, self._views = FiniteEnv(mdp), views
        self.action_space = self._inner.action_space
        self.observation_space = (
            Discrete(len(views)) if views.ndim == 1 else Box(-np.inf, np.inf, views.shape[1:])
        )
        self._ends = mdp.available.sum(-1) == 1

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._views[self._inner.reset(seed=seed)[0]], {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        state, reward, *_ = self._inner.step(action)
        return self._views[state], reward, bool(self._ends[state]), False, {}


def tempting(kind: str, seed: int) -> MDP:
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    states, actions = int(rng.integers(3, 11)), int(rng.integers(2, 5))
    outcomes = []
    for state, action in np.ndindex(states, actions):
        # A link to the next state keeps every policy's chain in one class.
        targets = [(state + 1) % states, *rng.integers(states, size=2)]
        for target, chance in zip(targets, rng.dirichlet([2, 2, 2]), strict=True):
            reward = rng.normal()
            outcomes += [
                (state, action, target, chance * p, reward + x) for p, x in _noise(kind, rng)
            ]
    mdp = MDP.from_outcomes(outcomes)
    if kind == "penalty":
        return with_penalty(mdp, 10 ** rng.uniform(2, 12), delayed=bool(rng.integers(2)))
    return _with_ties(mdp, rng, near=kind == "near-tie") if kind.endswith("tie") else mdp


def shop(seed: int) -> MDP:
    """A shop with a cost for each order, so that many order sizes differ by a little."""
    rng = np.random.default_rng([seed, len(KINDS)])
    while True:
        shelf = int(rng.integers(6, 21))
        largest_order, mean = int(rng.integers(4, min(shelf, 12) + 1)), rng.uniform(1, shelf / 3)
        law = stats.poisson(mean) if rng.integers(2) else stats.randint(0, round(2 * mean) + 1)
        cost = rng.uniform(1, 4)
        price, fee, holding = cost * rng.uniform((1.4, 0.3, 0.02), (3.5, 3, 0.25))
        chances, outcomes = law.pmf(np.arange(shelf + 1)), []
        for stock, order in np.ndindex(shelf + 1, largest_order + 1):
            held, outlay = min(stock + order, shelf), cost * order + fee * (order > 0)
            for sold, chance in enumerate([*chances[:held], 1 - chances[:held].sum()]):
                profit = price * sold - outlay - holding * (held - sold)
                outcomes += [(stock, order, held - sold, chance, profit)] * int(chance > 1e-12)
        mdp = MDP.from_outcomes(outcomes)
        # A loss is stated as a share of the gain, which says little if the shop barely pays.
        if solve(mdp).gain > 0.25 * (price - cost) * law.mean():
            return mdp


def with_penalty(mdp: MDP, penalty: float, delayed: bool = False) -> MDP:
    """With a useless action in every state. If `delayed`, the penalty comes a step after it."""
    (states, actions), first = mdp.shape, int(mdp.start.argmax())
    outcomes = list(
        zip(*np.divmod(mdp.pair, actions), mdp.next_state, mdp.probability, mdp.reward, strict=True)
    )
    if delayed:
        outcomes += [(state, actions, states, 1, 0) for state in range(states)]
        outcomes += [(states, 0, first, 1, -penalty)]
    else:
        outcomes += [(state, actions, state, 1, -penalty) for state in range(states)]
    return MDP.from_outcomes(outcomes, np.append(mdp.start, [0] * delayed))


def _noise(kind: str, rng: np.random.Generator) -> list[tuple[float, float]]:
    """Chances, and what each adds to a reward."""
    if kind == "rare loss" and rng.random() < 0.3:
        chance = 10 ** rng.uniform(-3.5, -2)
        return [(1 - chance, 1.0), (chance, -rng.uniform(0.5, 2) / chance)]
    if kind == "heavy tails":  # a Pareto tail of index 1.5, on one side
        chances, side = 8.0 ** -np.arange(5), rng.choice([-1, 1])
        return list(zip(chances / chances.sum(), side * 4.0 ** np.arange(5), strict=True))
    return [(1.0, 0.0)]


def _with_ties(mdp: MDP, rng: np.random.Generator, near: bool) -> MDP:
    """Raise half of the rewards until their actions' gaps in q_b are gone, or nearly."""
    q_b = evaluate(mdp, np.eye(mdp.shape[1])[None, solve(mdp).actions]).q_b[0]
    gap = q_b.max(-1, keepdims=True) - q_b
    left = np.minimum(gap, near * 10 ** rng.uniform(-3, -0.5, gap.shape))
    return replace(
        mdp, reward=mdp.reward + ((gap - left) * (rng.random(gap.shape) < 0.5)).flat[mdp.pair]
    )
