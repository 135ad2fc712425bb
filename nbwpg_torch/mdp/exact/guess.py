"""A policy that is nearly optimal, found cheaply, so that few exact rounds are needed."""

from __future__ import annotations

from functools import reduce

import numpy as np
from scipy import sparse

from nbwpg_torch.errors import progress
from nbwpg_torch.mdp.exact import krylov
from nbwpg_torch.mdp.exact.laurent import Expansion
from nbwpg_torch.mdp.exact.visits import without_loops
from nbwpg_torch.mdp.model import Floats, Integers

_SWEEPS = 40  # they cost about one exact evaluation, and save several
_MOST_ROUNDS = 60
_LEAK = 1e-9  # keeps a policy with several classes solvable
_FINEST = 1e-10


def first_guess(expansion: Expansion) -> Integers:
    """Value iteration, and then on a lattice policy iteration with rough solves."""
    reward = np.where(expansion.mdp.available, expansion.reward.value, -np.inf)

    def backup(values: Floats) -> Floats:
        return reward + (expansion.table @ values).reshape(reward.shape)

    q = reward
    for _ in range(_SWEEPS):
        q = backup(row_max(q))
    policy, values = q.argmax(1), row_max(q)
    if not (sparse.issparse(expansion.table) and krylov.fills_in(expansion.transitions(policy))):
        return policy

    q, accuracy = backup(values), 1e-2
    for rounds in range(_MOST_ROUNDS):
        chosen = expansion.states, policy
        excess = q[chosen] - values
        change = _relative_values(expansion.transitions(policy), excess - excess.mean(), accuracy)
        if change is None:
            break
        values = values + change - (values + change).max()
        q = backup(values)
        better = row_max(q) - q[chosen] > _FINEST * abs(values)
        progress(f"rough round {rounds + 1}: {better.sum():,} of {len(policy):,} states change")
        if not better.any() and accuracy < 1e-2:
            break
        policy, accuracy = np.where(better, q.argmax(1), policy), 1e-2 if better.any() else 1e-5
    return policy


def row_max(q: Floats) -> Floats:
    """[S] q.max(1), which NumPy is slow at when there are few actions."""
    return reduce(np.maximum, q.T) if q.shape[1] < 16 else q.max(1)


def _relative_values(matrix: sparse.csr_array, reward: Floats, accuracy: float) -> Floats | None:
    """Solve (I - P) v + mean(v) = reward, in which the mean stands for the gain."""
    from scipy.sparse.linalg import LinearOperator

    moves = without_loops(matrix)
    outflow = moves.sum(1) + _LEAK
    scale = 1 / np.maximum(outflow, 1e-3 * outflow.mean())
    jumps = sparse.diags_array(scale) @ (sparse.diags_array(outflow, format="csr") - moves)
    weight = scale / scale.mean()
    system = LinearOperator(jumps.shape, lambda v: jumps @ v + v.mean() * weight, dtype=float)
    values = krylov.roughly(jumps, scale * reward, accuracy, product=system)
    with np.errstate(all="ignore"):
        left = np.linalg.norm(system @ values - scale * reward)
    return values if left <= 0.5 * np.linalg.norm(scale * reward) else None
