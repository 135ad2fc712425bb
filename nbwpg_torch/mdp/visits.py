"""Expected visits N in a chain that leaks: the linear solve behind every exact value.

A chain is given by its `moves` between distinct states and the `leak` out of each state, and

    N = (diag(moves @ 1 + leak) - moves)^-1.

The diagonal is a sum, never 1 - p. State reduction (Grassmann, Taksar and Heyman 1985) keeps it
so throughout the elimination, which makes every entry of N accurate however small p is.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nbwpg_torch.mdp.model import Floats


class Visits(NamedTuple):
    """N, as its two products with a vector."""

    right: Callable[[Floats], Floats]  # x -> N @ x
    left: Callable[[Floats], Floats]  # d -> d @ N


def dense_visits(moves: Floats, leak: Floats) -> Visits:
    """For B chains at once: moves [B, S, S], leak and vectors [B, S]."""
    matrix = _invert(moves, leak[..., None])
    return Visits(
        lambda x: (matrix @ x[..., None])[..., 0], lambda d: (d[..., None, :] @ matrix)[..., 0, :]
    )


def _invert(moves: Floats, leak: Floats) -> Floats:
    """State reduction by halves, so that the work is in matrix products. Ignores self-loops."""
    half = moves.shape[-1] // 2
    if half == 0:
        return 1 / leak
    out, back = moves[..., :half, half:], moves[..., half:, :half]
    first = _invert(moves[..., :half, :half], leak[..., :half, :] + out.sum(-1, keepdims=True))
    detour = back @ first
    second = _invert(
        moves[..., half:, half:] + detour @ out, leak[..., half:, :] + detour @ leak[..., :half, :]
    )
    across = first @ out @ second
    matrix = np.empty(moves.shape)
    matrix[..., :half, :half] = first + across @ detour
    matrix[..., :half, half:] = across
    matrix[..., half:, :half] = second @ detour
    matrix[..., half:, half:] = second
    return matrix


def sparse_visits(moves: sparse.csr_array, leak: Floats) -> Visits:
    """For one large chain: moves [S, S] with an empty diagonal, leak and vectors [S]."""
    return _factorised(moves, leak) or _reduced(moves, leak)


def _factorised(moves: sparse.csr_array, leak: Floats) -> Visits | None:
    """Sparse LU, or None if its pivots lost their digits to cancellation."""
    from scipy.sparse.linalg import splu

    system = sparse.diags_array(moves.sum(1) + leak, format="csr") - moves
    try:
        factors = splu(system.T, diag_pivot_thresh=0, relax=1, panel_size=1)
    except RuntimeError:  # a pivot cancelled to zero
        return None
    visits = Visits(lambda x: factors.solve(x, "T"), factors.solve)
    # Everything leaks in the end, so N @ leak = 1.
    return visits if np.abs(visits.right(leak) - 1).max() < 1e-11 else None


def _reduced(moves: sparse.csr_array, leak: Floats) -> Visits:
    """State reduction, removing in each round many states that are not neighbours."""
    rounds = []
    generator = np.random.default_rng(0)
    while len(leak) > 64 and moves.nnz < 0.05 * len(leak) ** 2:
        # A state goes if it has fewer links than each neighbour; the noise breaks ties.
        source, target = moves.nonzero()
        links = np.bincount(np.r_[source, target], minlength=len(leak))
        rank = links + generator.random(len(leak))
        kept = np.zeros(len(leak), dtype=bool)
        kept[np.where(rank[source] > rank[target], source, target)] = True
        staying, leaving = moves[kept], moves[~kept][:, kept]
        stay = 1 / (leaving.sum(1) + leak[~kept])
        into, out = staying[:, ~kept] @ sparse.diags_array(stay), leaving
        moves, leak = without_loops(staying[:, kept] + into @ out), leak[kept] + into @ leak[~kept]
        rounds.append((kept, stay, into, sparse.diags_array(stay) @ out))
    core = _invert(moves.toarray(), leak[:, None]) if len(leak) else np.empty((0, 0))

    def substitute(x: Floats, transposed: bool) -> Floats:
        removed = []
        for kept, stay, into, out in rounds:
            removed.append(stay * x[~kept])
            x = x[kept] + (out.T if transposed else into) @ x[~kept]
        x = x @ core if transposed else core @ x
        for kept, _, into, out in reversed(rounds):
            whole = np.empty(len(kept))
            whole[kept], whole[~kept] = x, removed.pop() + (into.T if transposed else out) @ x
            x = whole
        return x

    return Visits(lambda x: substitute(x, False), lambda d: substitute(d, True))


def without_loops(matrix: sparse.csr_array) -> sparse.csr_array:
    """A copy that stores neither its diagonal nor any zero."""
    moves = matrix.copy()
    moves.data[moves.indices == np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr))] = 0
    moves.eliminate_zeros()
    return moves
