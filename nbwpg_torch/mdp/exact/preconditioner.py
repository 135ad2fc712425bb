"""An incomplete factorisation that keeps a matrix's own entries and changes only its diagonal.

Its two sweeps carry news across a whole lattice, where a matrix product carries it one step.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from nbwpg_torch.compiled import compiled


def preconditioner(system: sparse.csr_array) -> LinearOperator:
    """For a `system` whose diagonal is about 1."""
    system.sort_indices()
    # Unsigned indices spare Numba its test for negative ones.
    rows = system.indptr.astype(np.uint32), system.indices.astype(np.uint32), system.data
    ends, scale = _factorise(*rows)
    return LinearOperator(system.shape, lambda x: _sweep(*rows, ends, scale, x), dtype=float)


@compiled
def _factorise(offsets: Any, columns: Any, entries: Any) -> tuple[Any, Any]:
    """[S, 2] where each row's lower part ends and its upper part begins, and [S] 1 / its pivot."""
    ends, scale = np.empty((len(offsets) - 1, 2), np.uint32), np.empty(len(offsets) - 1)
    for row in range(len(scale)):
        pivot, k, last = 1.0, np.int64(offsets[row]), offsets[row + 1]
        while k < last and columns[k] < row:
            other = columns[k]
            for back in range(ends[other, 1], offsets[other + 1]):
                if columns[back] == row:
                    pivot -= entries[k] * entries[back] * scale[other]
            k += 1
        ends[row, 0], ends[row, 1] = k, k + (k < last and columns[k] == row)
        scale[row] = 1 / max(pivot, 0.1)  # or a nearly closed set of states would dominate
    return ends, scale


@compiled
def _sweep(offsets: Any, columns: Any, entries: Any, ends: Any, scale: Any, x: Any) -> Any:
    y = np.empty(len(x))
    for row in range(len(x)):
        total = x[row]
        for k in range(offsets[row], ends[row, 0]):
            total -= entries[k] * y[columns[k]]
        y[row] = total * scale[row]
    for row in range(len(x) - 1, -1, -1):
        total = 0.0
        for k in range(ends[row, 1], offsets[row + 1]):
            total += entries[k] * y[columns[k]]
        y[row] -= total * scale[row]
    return y
