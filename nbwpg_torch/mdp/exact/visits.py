"""Expected visits N in a chain that leaks: the linear solve behind every exact value.

A chain is given by its `moves` between distinct states and the `leak` out of each state, and

    N = (diag(moves @ 1 + leak) - moves)^-1.

The diagonal is a sum, never 1 - p. State reduction (Grassmann, Taksar and Heyman 1985) keeps it
so throughout the elimination, which makes every entry of N accurate however small p is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from nbwpg_torch.mdp.exact import krylov
from nbwpg_torch.mdp.model import Floats

_LONGEST_WAIT = 100  # moves before leaking, for each state, that iteration is trusted with


class Visits(NamedTuple):
    """N, as its two products with a vector."""

    right: Callable[[Floats], Floats]  # x -> N @ x
    left: Callable[[Floats], Floats]  # d -> d @ N
    rough: Callable[[Floats], Floats] | None = None  # `right` to a digit or two, if that is quicker


def dense_visits(moves: Floats, leak: Floats, try_lu: bool = False) -> Visits:
    """For B chains at once: moves [B, S, S], leak and vectors [B, S].

    `try_lu` is quicker for a lone chain. In a batch it would let one run change another's rounding.
    """
    matrix = _invert_by_lu(moves, leak[..., None]) if try_lu else None
    if matrix is None:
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


def _invert_by_lu(moves: Floats, leak: Floats) -> Floats | None:
    """LAPACK's inverse, or None if cancellation has spoilt N @ leak = 1."""
    identity = np.eye(moves.shape[-1])
    moves = moves * (1 - identity)
    system = identity * (moves.sum(-1, keepdims=True) + leak) - moves
    # The tilt keeps pivots on the diagonal, so they are the only place where LU subtracts.
    tilt = np.linspace(1, 0.5, len(identity))[:, None]
    try:
        matrix = tilt * np.linalg.inv(tilt * system.mT).mT
    except np.linalg.LinAlgError:
        return None
    return matrix if np.isfinite(matrix).all() and np.abs(matrix @ leak - 1).max() < 1e-13 else None


def sparse_visits(
    moves: sparse.csr_array, leak: Floats, iterate: bool, accuracy: float = 1e-11
) -> Visits:
    """For one large chain: moves [S, S] with an empty diagonal, leak and vectors [S].

    Iteration and LU are quicker than state reduction, but they subtract, so each must first pass
    a test. LU must reproduce N @ leak = 1, which says that everything leaks in the end.
    """
    outflow = moves.sum(1) + leak
    system = sparse.diags_array(outflow, format="csr") - moves

    @cache
    def direct() -> Visits:
        visits = _factorised(system)
        accurate = visits and np.abs(visits.right(leak) - 1).max() < accuracy
        return visits if visits and accurate else _reduced(moves, leak)

    if not iterate:
        return direct()
    # Iteration leaves rounding in every row, which adds up over the moves made before leaking.
    # They are many if the chain nearly decomposes.
    jumps = sparse.diags_array(1 / outflow) @ system
    wait = krylov.bounded(jumps, np.ones(len(leak)))
    if wait is None or wait.max() > _LONGEST_WAIT * len(leak) * accuracy / 1e-11:
        return direct()

    def right(x: Floats) -> Floats:
        return direct().right(x) if (y := krylov.accurately(jumps, x / outflow)) is None else y

    def left(d: Floats) -> Floats:
        y = krylov.accurately(jumps.T.tocsr(), d)
        return direct().left(d) if y is None else y / outflow

    def rough(x: Floats) -> Floats:
        even = x.min() > 1e-4 * x.max()
        return y if even and (y := krylov.bounded(jumps, x / outflow)) is not None else right(x)

    return Visits(right, left, rough)


def _factorised(system: sparse.csr_array) -> Visits | None:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(system.T, diag_pivot_thresh=0, relax=1, panel_size=1)
    except RuntimeError:  # a pivot cancelled to zero
        return None
    return Visits(lambda x: factors.solve(x, "T"), factors.solve)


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
        staying, out = moves[kept], moves[~kept][:, kept]
        stay = 1 / (out.sum(1) + leak[~kept])  # steps spent in a removed state on each visit
        into = staying[:, ~kept] @ sparse.diags_array(stay)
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
