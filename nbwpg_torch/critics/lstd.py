"""Least-squares TD with one feature for each state, on all past transitions.

Reweighting the transitions by the current policy gives one linear system, I - P. Solved forward
it yields v_b and v_1; solved backward it yields the state weightings mu and H[s0].
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nbwpg_torch.critics.counts import Sample
from nbwpg_torch.mdp.model import Floats

# I - P is singular. With a ridge its inverse is P* / ridge + H + O(ridge) whatever the chain's
# periods and classes, and both terms can be read off.
RIDGE = 1e-7


class System:
    """ridge + I - P for B policies [B, S, A], factorised as one block-diagonal matrix."""

    def __init__(self, sample: Sample, policy: Floats, ridge: float = RIDGE) -> None:
        runs, states, actions = sample.shape
        self.ridge = ridge
        # A state that no rollout has left yet is taken to lead back to the start.
        run, frontier = np.nonzero(~sample.visits[:, :-1].any(-1))
        source = np.concatenate([sample.pair // actions, run * states + frontier])
        target = np.concatenate([sample.successor, run * states + sample.start.argmax(-1)[run]])
        flow = np.concatenate([sample.frequency * policy.flat[sample.pair], np.ones(len(run))])
        flow[source == target] = 0  # summing the outflow avoids the cancellation in 1 - p
        index = np.arange(runs * states)
        entries = np.concatenate([-flow, ridge + np.bincount(source, flow, len(index))])
        where = np.concatenate([source, index]), np.concatenate([target, index])
        # The matrix is diagonally dominant, so it needs no pivoting.
        self._factors = splu(
            sparse.csc_array((entries, where)),
            permc_spec="NATURAL" if states <= 64 else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=1,
        )

    def values(self, reward: Floats) -> Floats:
        """[B, S, ...] the sum of future `reward` [B, S, ...] from each state."""
        flat = reward.reshape(self._factors.shape[0], -1)
        return self._factors.solve(flat).reshape(reward.shape)

    def visits(self, start: Floats) -> Floats:
        """[B, S] the sum of future visits from the distribution `start` [B, S]."""
        return self._factors.solve(start.ravel(), "T").reshape(start.shape)

    def weightings(self, start: Floats) -> tuple[Floats, Floats]:
        """[B, S] mu and H[start]."""
        # Each projection takes the error from ridge^k to ridge^(k + 1).
        stationary = self.ridge * self.visits(self.ridge * self.visits(start))
        stationary /= stationary.sum(-1, keepdims=True)
        deviation = self.visits(start - stationary)
        deviation -= self.ridge * self.visits(deviation)
        return np.where(stationary > 1e-10, stationary, 0.0), deviation
