"""A local quadratic through all that a search has played. It averages out their noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nbwpg_torch.mdp.model import Floats

_REACH, _RIDGE = 3.0, 0.1  # the kernel's squared width, in the spread of the recent points
_MOST_CROSSED = 8  # keywords. With more, their products in pairs would outnumber the points.


class Generation(NamedTuple):
    """P candidates that met the same random numbers, in each of B searches with K limits."""

    points: Floats  # [P, B, D] in the unit cube, as the optimiser drew them
    played: Floats  # [P, B, D] the same, rounded and within the ranges
    outcomes: Floats  # [P, B, 1 + K] the reward, and how far each limit was exceeded
    steps: int  # of each candidate
    seeds: int = 1  # that they played on. With one for each, they show only the level.


class Surrogate:
    """The shape comes from differences within generations, where the shared noise cancels.

    Only the level comes from the generations' means, so it alone has much of an error.
    """

    def __init__(self, generations: Sequence[Generation], recent: Floats) -> None:
        """It is fitted around the `recent` points [N, B, D]."""
        points = np.stack([each.played for each in generations]).transpose(2, 0, 1, 3)
        outcomes = np.stack([each.outcomes for each in generations]).transpose(2, 0, 1, 3)
        self._centre = recent.mean(0)[:, None]
        apart = recent.swapaxes(0, 1) - self._centre
        spread = apart.mT @ apart / apart.shape[1] + 1e-8 * np.eye(apart.shape[2])
        self._whitening = np.linalg.inv(np.linalg.cholesky(spread)).mT

        terms = self._terms(points)  # [B, G, P, T]
        distance = np.square(terms[..., : points.shape[-1]]).mean(-1, keepdims=True)
        steps = np.array([each.steps for each in generations])[:, None, None]
        weight = steps / steps.max() * np.exp(-distance / _REACH) + 1e-100
        mass = weight.sum(2, keepdims=True)
        x, y = ((weight * z).sum(2, keepdims=True) / mass for z in (terms, outcomes))
        within, moved = (
            (weight**0.5 * z).reshape(len(z), -1, z.shape[-1]) for z in (terms - x, outcomes - y)
        )
        gram = within.mT @ within + _RIDGE * np.eye(within.shape[-1])
        self._slopes = np.linalg.solve(gram, within.mT @ moved)  # [B, T, 1 + K]

        seeds = np.array([each.seeds for each in generations])[:, None]
        levels, mass = y[:, :, 0] - x[:, :, 0] @ self._slopes, mass[:, :, 0] * seeds
        self._level = (mass * levels).sum(1, keepdims=True) / mass.sum(1, keepdims=True)
        # The variance of a level falls with its mass. Each seed gives a sample of that.
        noise = (mass * np.square(levels - self._level)).sum(1)
        noise += (weight * (seeds * (seeds > 1))[..., None] * np.square(outcomes - y)).sum((1, 2))
        self.error = np.sqrt(noise / max(seeds.sum() - 1, 1) / mass.sum(1))  # [B, 1 + K]

    def __call__(self, points: Floats) -> Floats:
        """[N, B, 1 + K] the outcomes to expect at `points` [N, B, D]."""
        terms = self._terms(points.swapaxes(0, 1)[:, None])[:, 0]
        return (self._level + terms @ self._slopes).swapaxes(0, 1)

    def _terms(self, points: Floats) -> Floats:
        """From [B, G, P, D]. The linear ones come first."""
        z = (points - self._centre[:, None]) @ self._whitening[:, None]
        count = z.shape[-1]
        first, second = np.triu_indices(count) if count <= _MOST_CROSSED else [np.arange(count)] * 2
        return np.concatenate([z, z[..., first] * z[..., second]], -1)
