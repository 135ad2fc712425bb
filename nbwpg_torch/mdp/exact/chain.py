"""The limiting matrix P* and the deviation matrix H of Markov chains, as operators.

Let one root state in each recurrent class leak, and let N count visits until the leak. Then a
root's row of N is proportional to its class's stationary distribution, its column is the
probability of ending in that class, and H = (I - P*) N (I - P*). No power of P is taken, so
periodic chains need no special care.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nbwpg_torch.mdp.exact import krylov
from nbwpg_torch.mdp.exact.visits import Visits, dense_visits, sparse_visits, without_loops
from nbwpg_torch.mdp.model import Floats, Integers

DENSE_STATES = 100  # above this, sparse matrices are quicker
LEAST_LEAK = 1e-280  # every state leaks this much, so that no count of visits overflows
Transitions = Floats | list[sparse.csr_array]  # [B, S, S], or B matrices [S, S]


class Chains:
    """B chains on S states. Vectors are [B, S]."""

    def __init__(self, transitions: Transitions, try_lu: bool = False) -> None:
        self._try_lu = try_lu
        if isinstance(transitions, list):
            transitions = [without_loops(matrix) for matrix in transitions]
            first = np.stack([_sparse_classes(matrix) for matrix in transitions])
            self._iterate = list(map(krylov.fills_in, transitions))
        else:
            first = _dense_classes(transitions)
        runs, size = first.shape
        self._recurrent = first >= 0  # [B, S]
        self._root = first == np.arange(size)  # [B, S]
        # Classes are numbered across the batch. Transient states carry no stationary weight, so
        # the number that they get does not matter.
        self._class = np.maximum(first, 0) + size * np.arange(runs)[:, None]  # [B, S]
        self._unichain = self._root.sum() == runs

        if isinstance(transitions, list) and any(self._iterate):
            self._move_roots(np.stack(list(map(_crowding, transitions, self._iterate))))
        weight = self._factorise(transitions)
        if weight.max() > 100:
            # Rounding grows with the time taken to reach a root, so move the rarely visited ones.
            # The factor keeps good roots in place, so that a run does not depend on its batch.
            self._move_roots(np.where(self._root, 100, weight))
            weight = self._factorise(transitions)
        total = np.where(self._recurrent, self._class_sum(weight), 1)
        self._stationary = weight / total  # [B, S] summing to 1 within each class

    def limit(self, x: Floats) -> Floats:
        """P* x."""
        mean = self._class_sum(self._stationary * x)
        base = np.where(self._root, mean, -np.inf).max(1, keepdims=True)
        if self._unichain:
            return base.repeat(x.shape[1], 1)
        # Relative to one class, so that classes with equal means give exactly that mean.
        eventual = base + self._visits.right(self._root * (mean - base))
        return np.where(self._recurrent, mean, eventual)

    def deviation(self, x: Floats) -> Floats:
        """H x."""
        relative = self._visits.right(x - self.limit(x))
        return relative - self.limit(relative)

    def deviation_error(self, error: Floats) -> Floats:
        """How far H x can move when x - P* x is off by at most `error`."""
        relative = np.abs((self._visits.rough or self._visits.right)(error))
        return relative + np.abs(self.limit(relative))

    def limit_from(self, d: Floats) -> Floats:
        """d P*."""
        if self._unichain:
            return d.sum(1, keepdims=True) * self._stationary
        return self._class_sum(self._root * self._visits.left(d)) * self._stationary

    def deviation_from(self, d: Floats) -> Floats:
        """d H."""
        relative = self._visits.left(d - self.limit_from(d))
        return relative - self.limit_from(relative)

    def _class_sum(self, x: Floats) -> Floats:
        return np.bincount(self._class.ravel(), x.ravel(), x.size).astype(float)[self._class]

    def _factorise(self, transitions: Transitions) -> Floats:
        """Set N for the current roots, and return the stationary weights relative to them."""
        leak = self._root + LEAST_LEAK
        if isinstance(transitions, list):
            each = list(map(sparse_visits, transitions, leak, self._iterate))
            self._visits = Visits(
                _row_by_row([one.right for one in each]),
                _row_by_row([one.left for one in each]),
                _row_by_row([one.rough or one.right for one in each]),
            )
        else:
            self._visits = dense_visits(transitions, leak, self._try_lu)
        return self._visits.left(self._root.astype(float)) * self._recurrent

    def _move_roots(self, weight: Floats) -> None:
        heaviest_first = np.argsort(-weight, axis=None, kind="stable")
        heaviest_first = heaviest_first[self._recurrent.flat[heaviest_first]]
        _, leaders = np.unique(self._class.flat[heaviest_first], return_index=True)
        self._root = np.zeros_like(self._root)
        self._root.flat[heaviest_first[leaders]] = True


def _row_by_row(products: list[Callable[[Floats], Floats]]) -> Callable[[Floats], Floats]:
    return lambda x: np.stack([product(row) for product, row in zip(products, x, strict=True)])


def _crowding(moves: sparse.csr_array, iterate: bool) -> Floats:
    """[S] roughly where the chain spends its time. Iteration cannot work from a rare root."""
    size = moves.shape[0]
    if not iterate:
        return np.zeros(size)
    outflow = moves.sum(1) + 1e-3 * moves.sum() / size
    system = sparse.eye_array(size, format="csr") - sparse.diags_array(1 / outflow) @ moves
    return np.nan_to_num(krylov.roughly(system.T.tocsr(), np.ones(size), 1e-2) / outflow)


def _dense_classes(transitions: Floats) -> Integers:
    """[B, S] the first state of each state's recurrent class, or -1 if it is transient."""
    size = transitions.shape[-1]
    reach = ((transitions > 0) | np.eye(size, dtype=bool)).astype(np.float32)
    for _ in range((size - 1).bit_length()):
        reach = np.minimum(reach @ reach, 1)
    return np.where((reach <= reach.mT).all(-1), reach.argmax(-1), -1)


def _sparse_classes(moves: sparse.csr_array) -> Integers:
    """[S] the same for one sparse chain."""
    from scipy.sparse.csgraph import connected_components

    _, component = connected_components(moves, connection="strong")
    _, first = np.unique(component, return_index=True)
    source = np.repeat(component, np.diff(moves.indptr))
    first[source[source != component[moves.indices]]] = -1
    return first[component]
