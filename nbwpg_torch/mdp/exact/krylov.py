"""Iterative solves, for chains whose factors would fill in: lattices and tangles."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from nbwpg_torch.mdp.model import Floats

_FEWEST_STATES = 700
_ROUNDING = 1e-14  # of each row, beside the size of its terms
_RESTARTS = 12
_WORTH_COMPILING = 60_000  # states. Below that, loading Numba takes longer than it saves.


def fills_in(moves: sparse.csr_array) -> bool:
    """Whether iterating would be quicker than factorising.

    Laid out by distance, the states form levels of some width. LU costs about the cube of that
    width, and iteration a few passes over the links for each level.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = moves.shape[0]
    if size < _FEWEST_STATES:
        return False
    ends = np.array(moves.nonzero())
    links = np.bincount(ends.ravel(), minlength=size)
    # A hub, such as the state that every failure leads to, brings all near but adds just one row.
    hubs = links > max(10 * links.mean(), size**0.5)
    ends = ends[:, ~hubs[ends].any(0)]
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends.astype(np.int32))), (size, size))
    place = np.argsort(reverse_cuthill_mckee(graph))
    width = float(abs(place[ends[0]] - place[ends[1]]).max(initial=1))
    return width**3 > 2 * moves.nnz * size / width


def roughly(
    system: sparse.csr_array, x: Floats, accuracy: float, guess: Any = None, product: Any = None
) -> Floats:
    """BiCGSTAB on a `system` whose diagonal is 1, or on an operator `product` that is close to it.

    It may fall short, so the caller must check.
    """
    from scipy.sparse.linalg import bicgstab

    if not (unit := abs(x).max()):
        return np.zeros(len(x))
    options: dict[str, Any] = {"rtol": accuracy, "maxiter": 200 + 4 * int(len(x) ** 0.5)}
    if len(x) >= _WORTH_COMPILING:
        from nbwpg_torch.mdp.exact.preconditioner import preconditioner

        options["M"] = preconditioner(system)
    guess = None if guess is None else guess / unit
    operator = system if product is None else product
    with np.errstate(all="ignore"):
        return unit * bicgstab(operator, x / unit, guess, **options)[0]


def accurately(system: sparse.csr_array, x: Floats) -> Floats | None:
    """Solve until only rounding is left in every row, or give up with None."""
    magnitude, y = abs(system), np.zeros(len(x))
    with np.errstate(all="ignore"):  # divergence fails the test below
        for _ in range(_RESTARTS):
            for _ in range(10):  # a sparse residual can break BiCGSTAB down; these sweeps spread it
                y += x - system @ y
            residual, terms = x - system @ y, magnitude @ abs(y)
            excess = abs(residual) / (_ROUNDING * terms + 1e-30 * terms.max() + 1e-250)
            if not np.isfinite(excess).all():
                break
            if excess.max() <= 1:
                return y
            # A norm overlooks the small entries, so the rows that are done stand aside.
            residual *= excess > 0.1
            y += roughly(system, residual, max(0.03 / excess.max(), 1e-11))
    return None


def bounded(system: sparse.csr_array, x: Floats) -> Floats | None:
    """An upper bound on the solution for `x` > 0, from a rough solve. The inverse is positive."""
    y = np.zeros(len(x))
    with np.errstate(all="ignore"):
        for accuracy in (1e-2, 1e-4, 1e-8):
            y = roughly(system, x, accuracy / len(x) ** 0.25, y)
            if (least := (system @ y / x).min()) > 0.5:
                return y / least
    return None
