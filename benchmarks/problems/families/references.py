"""The two ways in which an instance finds its own `rule` and `best`, when first asked."""

from functools import cached_property

import numpy as np
from gymnasium.spaces import Box, Discrete

from benchmarks.problems.problem import Problem
from benchmarks.problems.small import SmallProblem, grid
from nbwpg_torch import solve

_LEVELS = 201  # of a real action, which puts the optimum within about 0.01%
_CANDIDATES, _KEPT = 48, 10


class Solved(SmallProblem):
    """Its rule is an optimal policy."""

    reference = "optimum"

    @cached_property
    def best(self) -> float:
        return self.cost(self.rule).mean

    def rule(self, observation):
        return self._optimal_actions[self.number(observation)]

    @cached_property
    def _optimal_actions(self) -> np.ndarray:
        space = self.action_space
        if isinstance(space, Box):
            choices = np.linspace(space.low, space.high, _LEVELS, dtype=float)
        else:
            choices = grid([space.n] if isinstance(space, Discrete) else space.nvec)
        model = self.models(np.tile(choices, (len(self.states()), 1, 1)))[0]
        chosen = choices[solve(model, "gain").actions]
        return chosen.astype(space.dtype).reshape(-1, *space.shape)


class Tuned(Problem):
    """Its rule has a few knobs, which the cross-entropy method sets. A policy may beat it."""

    reference = "tuned rule"
    guesses: tuple[tuple[float, float], ...]  # for each knob, a first value and its deviation
    generations = 15

    def heuristic(self, observations: np.ndarray, *knobs: np.ndarray) -> np.ndarray:
        """The actions for [N, ...] observations. A knob is [N, 1], or one number for them all."""
        raise NotImplementedError

    @cached_property
    def best(self) -> float:
        """On other draws than the tuning met, and the same as any policy meets."""
        return self.cost(self.rule).mean

    def rule(self, observation):
        return self.with_knobs(observation, **{str(k): x for k, x in enumerate(self.knobs)})

    def with_knobs(self, observation, **knobs: float):
        """The rule with other values, which count in the order in which they are given."""
        shape, space = self.observation_space.shape, self.action_space
        actions = self.heuristic(observation.reshape(-1, *shape), *knobs.values())
        actions = actions.clip(space.low, space.high) if isinstance(space, Box) else actions
        return actions.astype(space.dtype).reshape(observation.shape[: -len(shape)] + space.shape)

    @cached_property
    def knobs(self) -> np.ndarray:
        random, (mean, deviation) = np.random.default_rng(0), np.transpose(self.guesses)
        for generation in range(1, self.generations + 1):
            candidates = random.normal(mean, deviation, (_CANDIDATES, len(mean)))
            kept = candidates[self._costs(candidates, generation).argsort()[:_KEPT]]
            # Measured from the old mean, the deviation stays wide while the search still travels.
            mean, deviation = kept.mean(0), np.sqrt(((kept - mean) ** 2).mean(0))
        return mean

    def _costs(self, candidates: np.ndarray, seed: int, copies: int = 12) -> np.ndarray:
        knobs = candidates.repeat(copies, 0).T[..., None]
        costs, _ = self.simulate(
            lambda seen: self.heuristic(seen, *knobs), copies, self.steps // 4, seed, _CANDIDATES
        )
        return costs.reshape(-1, copies).mean(1)
