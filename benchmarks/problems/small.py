"""Exact costs, for problems with few states."""

import numpy as np

from benchmarks.problems.problem import Cost, Policy, Problem
from nbwpg_torch import MDP, solve


class SmallProblem(Problem):
    """Its states are whole numbers in a box. A move beyond the box stops at its edge."""

    least: int | tuple[int, ...] = 0
    most: tuple[int, ...]
    breaks: tuple  # for each uniform number, all the values at which it can change the outcome

    def breaks_at(self, states: np.ndarray, actions: np.ndarray) -> tuple:
        """Breaks that depend on the state or the action have a row for each of these pairs."""
        return self.breaks

    def cost(self, policy: Policy, effort: float = 1.0, seed: int = 0) -> Cost:
        """Exact, so it needs neither effort nor seed."""
        models = self.models(self.ask(policy, self.states())[:, None])
        cost, *means = (-float(solve(model, "gain").gain) for model in models)
        return Cost(cost, 0.0, dict(zip(self.measures, means, strict=True)))

    def states(self) -> np.ndarray:
        shown = grid(np.subtract(self.most, self.least) + 1) + self.least
        return np.pad(shown, [(0, 0), (0, len(self.measures))])

    def number(self, states: np.ndarray) -> np.ndarray:
        """Where they stand among `states()`."""
        places = (states[..., : self.shown] - self.least).astype(int)
        return np.ravel_multi_index(places.T, np.subtract(self.most, self.least) + 1, "clip")

    def models(self, actions: np.ndarray) -> list[MDP]:
        """One that pays minus the cost, and one for each measure, with [S, A, axes] actions."""
        states, choices = self.states(), actions.shape[1]
        before, actions = states.repeat(choices, 0), actions.reshape(-1, actions.shape[2])
        pair, draws, chance = _events(self.breaks_at(before, actions), len(before))
        following = before[pair]
        cost = self.move_all(following, actions[pair], draws)
        names = (tuple(map(str, range(count))) for count in (len(states), choices))
        moves = *names, pair, self.number(following), chance
        start = 1.0 * (np.arange(len(states)) == self.number(self.start))
        return [MDP(*moves, -amount, start) for amount in (cost, *following[:, self.shown :].T)]


def grid(sizes) -> np.ndarray:
    """Every row of whole numbers below `sizes`, as floats."""
    return np.indices(sizes, float).reshape(len(sizes), -1).T.copy()


def _events(breaks: tuple, pairs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair and each cell between breaks: the pair, a draw inside it, and its chance."""
    edges = [
        np.pad(np.sort(np.atleast_2d(each)), [(0, 0), (1, 1)], constant_values=(0, 1))
        for each in breaks
    ]
    cells = grid([each.shape[1] - 1 for each in edges]).astype(int).T
    low, high = (
        np.stack(
            [
                np.broadcast_to(each[:, cell + side], (pairs, len(cell)))
                for each, cell in zip(edges, cells, strict=True)
            ],
            -1,
        )
        for side in (0, 1)
    )
    chances = (high - low).prod(-1)
    possible = chances > 0
    return possible.nonzero()[0], (low + high)[possible] / 2, chances[possible]
