"""Solving (ridge + I - P) x = b for the sparse chains of B runs at once.

I - P is singular. With a ridge its inverse is P* / ridge + H + O(ridge) whatever the chain's
periods and classes, and both terms can be read off.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from nbwpg_torch.mdp.model import Floats, Integers

RIDGE = 1e-7
_MANY_STATES = 1000
_ROUNDS, _SWEEPS = 100, 10  # convergence is checked after each round


class Resolvent:
    def __init__(
        self, source: Integers, target: Integers, flow: Floats, shape: tuple[int, int]
    ) -> None:
        """P[source, target] = flow, over the B x S states of `shape`, run after run."""
        index, self._states = np.arange(shape[0] * shape[1]), shape[1]
        flow = flow * (source != target)  # summing the outflow avoids the cancellation in 1 - p
        self._entries = np.concatenate([-flow, np.bincount(source, flow, len(index))])  # of I - P
        self._where = np.concatenate([source, index]), np.concatenate([target, index])
        self._diagonal = np.arange(len(self._entries)) >= len(flow)
        # Where every state is near every other, factors fill in but a power series converges.
        self._lazy = None
        if self._states > _MANY_STATES:
            lazy = sparse.csr_array((self._diagonal - self._entries / 2, self._where))
            self._lazy = lazy if _spreads_quickly(lazy) else None

    def solve(self, vectors: Floats, transposed: bool = False) -> Floats:
        """For `vectors` [B, S, ...]."""
        flat = vectors.reshape(vectors.shape[0] * self._states, -1)
        if self._lazy is not None:
            if (summed := _series(self._lazy.T if transposed else self._lazy, flat)) is not None:
                return summed.reshape(vectors.shape)
            self._lazy = None
        return self._factors.solve(flat, "T" if transposed else "N").reshape(vectors.shape)

    @cached_property
    def _factors(self) -> Any:
        matrix = sparse.csc_array((self._entries + RIDGE * self._diagonal, self._where))
        if self._states <= _MANY_STATES:
            return _factorised(matrix, "NATURAL" if self._states <= 64 else "MMD_AT_PLUS_A")
        return _Core(matrix)


class _Core:
    """Factors of only the states that something leads to, which on a lattice are few."""

    def __init__(self, matrix: sparse.csc_array) -> None:
        self._core = core = np.diff(matrix.indptr) > 1
        core[0] = True
        self._into, self._outflow = matrix[:, core].tocsr(), matrix.diagonal()[~core, None]
        self._factors = _factorised(self._into[core].tocsc(), "MMD_AT_PLUS_A")
        self._into = self._into[~core]

    def solve(self, vectors: Floats, form: str) -> Floats:
        core, solution = self._core, np.empty(vectors.shape)
        if form == "T":
            solution[~core] = rest = vectors[~core] / self._outflow
            solution[core] = self._factors.solve(vectors[core] - self._into.T @ rest, "T")
        else:
            solution[core] = inside = self._factors.solve(vectors[core])
            solution[~core] = (vectors[~core] - self._into @ inside) / self._outflow
        return solution


def _factorised(matrix: sparse.csc_array, order: str) -> Any:
    """The matrix is diagonally dominant, so it needs no pivoting."""
    return splu(matrix, permc_spec=order, diag_pivot_thresh=0.0, relax=1, panel_size=1)


def _spreads_quickly(moves: sparse.csr_array) -> bool:
    """Whether a few steps lead to most states."""
    size, layout = moves.shape[0], (part.astype(np.int32) for part in (moves.indices, moves.indptr))
    graph = sparse.csr_array((abs(moves.data), *layout), moves.shape)  # older SciPy needs int32
    steps = dijkstra(graph, indices=np.arange(1, 4) * size // 4, unweighted=True, limit=14)
    return bool(np.isfinite(steps).sum(1).max() > min(size / 2, 2000))


def _series(lazy: Any, vectors: Floats) -> Floats | None:
    """From powers of the aperiodic chain (I + P) / 2, or None if they settle too slowly."""
    power, total, floor = vectors, np.zeros_like(vectors), 1e-16 * abs(vectors).mean(0)
    for rounds in range(1, _ROUNDS + 1):
        for _ in range(_SWEEPS):
            total += power
            previous, power = power, lazy @ power
        if (abs(power - previous) <= 1e-14 * abs(power) + floor).all():
            return power / RIDGE + (total - rounds * _SWEEPS * power) / 2
    return None
