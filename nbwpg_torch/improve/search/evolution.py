"""B searches side by side in the unit cube, by CMA-ES (Hansen 2016), each under its own limits."""

import numpy as np
from cmaes import CMA

from nbwpg_torch.improve.search.ranges import playable
from nbwpg_torch.improve.search.surrogate import Generation, Surrogate
from nbwpg_torch.mdp.model import Flags, Floats

_BEYOND = 0.1  # how far a point may lie outside the cube, so that its very edge gets played
_JITTER, _LEAST_JITTER = 0.3, 0.03  # of the step between whole values; and of a range, under limits
_RECENT = 4  # generations, whose means are averaged
_MARGIN = 2.0  # standard errors by which the result must seem to be inside a limit


class Evolution:
    def __init__(
        self, start: Floats, spread: float, size: int, grain: Floats, pooled: Flags, seed: int
    ) -> None:
        """`start` is [B, D], and `grain` [D] is the step between whole values, or 0.

        A limit that is `pooled` [K] bounds the sum over the searches, and not each of them.
        """
        bounds = np.tile([-_BEYOND, 1 + _BEYOND], (start.shape[1], 1))
        self._each = [CMA(mean, spread, bounds, population_size=size) for mean in start]
        self.size, self._grain, self._pooled = size, grain, pooled
        self._random = np.random.default_rng(seed)
        for each in self._each:
            each.reseed_rng(int(self._random.integers(2**32)))
        self._generations: list[Generation] = []
        self._checks: list[Generation] = []
        self._means: list[Floats] = []
        self._prices = np.zeros((len(start), len(pooled)))  # [B, K] Lagrange multipliers

    def ask(self) -> Floats:
        """[P, B, D] the next generation's points."""
        points = np.array([[each.ask() for each in self._each] for _ in range(self.size)])
        # Left alone, the optimiser would settle on one whole value and never try its neighbours.
        # A rule may round its values too, and the slope toward a limit must show across such steps.
        jitter = (_JITTER * self._grain).clip(_LEAST_JITTER * bool(self._pooled.size))
        return points + jitter * self._random.standard_normal(points.shape)

    def tell(self, generation: Generation) -> None:
        self._generations.append(generation)
        losses = -generation.outcomes[..., 0]
        if self._pooled.size:
            losses = losses + self._penalties(generation)
        for k, each in enumerate(self._each):
            each.tell(list(zip(generation.points[:, k], losses[:, k], strict=True)))
        self._means.append(np.array([each.mean for each in self._each]))

    def check(self, generation: Generation) -> None:
        """Take in one point's outcomes on many seeds, which show where it stands to the limits."""
        self._checks.append(generation)

    def centre(self) -> Floats:
        """[B, D]."""
        return np.mean(self._means[-_RECENT:], 0)

    def feasible(self) -> Floats:
        """[B, D] the best point near the last ones that should keep the limits."""
        centre, surrogate = self.centre(), self._surrogate()
        moves = [x * (self._recent() - centre) for x in (0, 0.25, 0.5, -0.5, 1, -1, 2)]
        near = playable(centre + np.concatenate(moves), self._grain)
        return _best(near, surrogate, self._excess(surrogate, near))

    def checked(self) -> Floats:
        """[B, D] the best of the checked points. A cost can jump where a quadratic sees no step."""
        surrogate, points = self._surrogate(), np.array([x.played[0] for x in self._checks])
        seen = np.array([x.outcomes[..., 1:].mean(0) for x in self._checks])
        seen = np.where(self._pooled, seen.mean(1, keepdims=True), seen)
        return _best(points, surrogate, np.maximum(seen, self._excess(surrogate, points)))

    def _recent(self) -> Floats:
        return np.concatenate([each.played for each in self._generations[-_RECENT:]])

    def _surrogate(self) -> Surrogate:
        return Surrogate(self._generations + self._checks, self._recent())

    def _excess(self, surrogate: Surrogate, points: Floats) -> Floats:
        """[N, B, K] with the margin. Each search takes up its share of a pooled limit's."""
        last, error = self._generations[-1], surrogate.error[:, 1:]
        own, usual = surrogate(points)[..., 1:], surrogate(last.played)[..., 1:]
        total = usual.mean(0).sum(0) + _MARGIN * np.linalg.norm(error, axis=0)
        spread = usual.std(0) + 1e-100
        shared = own - usual.mean(0) + total * spread / spread.sum(0)
        return np.where(self._pooled, shared, own + _MARGIN * error)

    def _penalties(self, generation: Generation) -> Floats:
        """[P, B] by an augmented Lagrangian, whose prices this moves (Atamna and others 2016).

        The noise that a generation shares would move them too, so the surrogate gives its level.
        """
        reward, measured = generation.outcomes[..., 0], generation.outcomes[..., 1:]
        level = self._excess(self._surrogate(), generation.played).mean(0)
        size, pay = measured.std(0), reward.std(0)[:, None]
        level = np.where(self._pooled, level.sum(0), level)
        size, pay = (np.where(self._pooled, np.linalg.norm(x, axis=0), x) for x in (size, pay))
        stiffness = pay / np.where(size > 0, size, np.inf) ** 2
        excess = (measured - measured.mean(0) + level).clip(-self._prices / (stiffness + 1e-100))
        penalties = (self._prices * excess + stiffness / 2 * excess**2).sum(-1)
        self._prices = (self._prices + stiffness / 2 * level.clip(-2 * size, 2 * size)).clip(0)
        return penalties


def _best(points: Floats, surrogate: Surrogate, excess: Floats) -> Floats:
    """[B, D] of `points` [N, B, D]: the one that misses the limits least, and then earns most."""
    missed = (excess.clip(0) / (surrogate.error[:, 1:] + 1e-100)).sum(-1)
    order = np.lexsort([-surrogate(points)[..., 0], missed], axis=0)
    return points[order[0], np.arange(points.shape[1])]
