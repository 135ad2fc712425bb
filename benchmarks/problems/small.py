"""Exact costs, for problems with few states."""

import numpy as np

from benchmarks.problems.problem import Cost, Policy, Problem
from nbwpg_torch import MDP, solve


class SmallProblem(Problem):
    """Its states are whole numbers in a box. A move beyond the box stops at its edge."""

    least: int | tuple[int, ...] = 0
    most: tuple[int, ...]
    breaks: list  # for each uniform number, all the values at which it can change the outcome

    def cost(self, policy: Policy, effort: float = 1.0, seed: int = 0) -> Cost:
        """Exact, so it needs neither effort nor seed."""
        states = self._states()
        means = self._least_means(states, self.ask(policy, states)[:, None])
        return Cost(means[0], 0.0, dict(zip(self.measures, means[1:], strict=True)))

    def _states(self) -> np.ndarray:
        shown = _grid(np.subtract(self.most, self.least) + 1) + self.least
        return np.pad(shown, [(0, 0), (0, len(self.measures))])

    def _events(self) -> tuple[np.ndarray, np.ndarray]:
        """One value of the luck for each stretch between breaks, and its chance."""
        edges = [np.unique(np.r_[0, breaks, 1].clip(0, 1)) for breaks in self.breaks]
        cells = _grid([len(each) - 1 for each in edges]).astype(int).T
        low, high = (
            np.stack([each[cell + side] for each, cell in zip(edges, cells, strict=True)], 1)
            for side in (0, 1)
        )
        return (low + high) / 2, (high - low).prod(1)

    def _number(self, states: np.ndarray) -> np.ndarray:
        places = (states[:, : self.shown] - self.least).astype(int)
        return np.ravel_multi_index(places.T, np.subtract(self.most, self.least) + 1, "clip")

    def _least_means(self, states: np.ndarray, actions: np.ndarray) -> list[float]:
        """Of the cost and of each measure, given [states, choices, axes] actions to choose from."""
        (luck, chances), choices = self._events(), actions.shape[1]
        pair, event = np.divmod(np.arange(len(states) * choices * len(luck)), len(luck))
        following = states[pair // choices]
        cost = self.move_all(following, actions.reshape(-1, actions.shape[2])[pair], luck[event])
        names = (tuple(map(str, range(count))) for count in (len(states), choices))
        moves = *names, pair, self._number(following), chances[event]
        start = 1.0 * (np.arange(len(states)) == self._number(self.start[None]))
        return [
            -float(solve(MDP(*moves, -amount, start), "gain").gain)
            for amount in (cost, *following[:, self.shown :].T)
        ]


def _grid(sizes) -> np.ndarray:
    return np.indices(sizes, float).reshape(len(sizes), -1).T.copy()
