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
_TRUSTED_VISITS = 20


class Fit:
    """The values of B policies. Shapes are [B, S] and [B, S, A], with the terminal state last."""

    def __init__(self, sample: Sample, log_probs: Floats) -> None:
        self.sample = sample
        logits = np.where(sample.tried, log_probs, -1e300)  # nothing is known of the rest
        weights = np.exp(logits - logits.max(-1, keepdims=True))
        self.policy = sample.tried * weights / weights.sum(-1, keepdims=True)
        self._factors = splu(
            _matrix(sample, self.policy),
            permc_spec="NATURAL" if sample.shape[1] <= 64 else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,  # the matrix is diagonally dominant
            relax=1,
            panel_size=1,
        )
        self.stationary, self.deviation = self.weightings(sample.start)

        reward = sample.mean(sample.reward)
        expected = np.where(sample.seen, (self.policy * reward).sum(-1), sample.lowest[:, None])
        expected[:, -1] = 0.0
        self.gain = (self.stationary * expected).sum(-1) / self.stationary.sum(-1)
        self.v_b = self._centred(self.values(expected - self.gain[:, None]))
        self.v_1 = self._centred(self.values(-self.v_b))
        self.bias = (sample.start * self.v_b).sum(-1)
        self.q_b = self._settled(reward - self.gain[:, None, None] + sample.next_value(self.v_b))
        self.q_1 = self._settled(sample.next_value(self.v_1) - self.v_b[..., None])
        # An untried action ranks last until the explorer has tried it.
        self.q_b -= ~sample.tried * (sample.unit + np.ptp(self.q_b, axis=-1, keepdims=True))

    def values(self, reward: Floats) -> Floats:
        """[B, S, ...] the sum of future `reward` [B, S, ...] from each state."""
        flat = reward.reshape(self._factors.shape[0], -1)
        return self._factors.solve(flat).reshape(reward.shape)

    def weightings(self, start: Floats) -> tuple[Floats, Floats]:
        """[B, S] mu and H[start]."""

        def visits(weights: Floats) -> Floats:
            return self._factors.solve(weights.ravel(), "T").reshape(start.shape)

        # Each projection takes the error from ridge^k to ridge^(k + 1).
        stationary = visits(visits(start))
        stationary /= stationary.sum(-1, keepdims=True)
        deviation = visits(start - stationary)
        deviation -= RIDGE * visits(deviation)
        return np.where(stationary > 1e-10, stationary, 0.0), deviation

    def _centred(self, values: Floats) -> Floats:
        return values - (self.stationary * values).sum(-1, keepdims=True)

    def _settled(self, q: Floats) -> Floats:
        """Give the state's best value to untried actions, and to those a rounding error below."""
        best = np.where(self.sample.tried, q, -np.inf).max(-1, keepdims=True)
        best[np.isinf(best)] = 0.0
        worse = self.sample.tried & (best - q > 1e-10 * (abs(best) + self.sample.unit))
        return np.where(worse, q, best)


def _matrix(sample: Sample, policy: Floats) -> sparse.csc_array:
    """ridge + I - P, with one diagonal block for each run."""
    runs, states, actions = sample.shape
    # A state that few rollouts have left may only seem to be a trap, so it leaks back to the
    # start: wholly if none has, and less with every visit.
    doubt = (sample.visits < _TRUSTED_VISITS) * 0.25 ** np.minimum(sample.visits, _TRUSTED_VISITS)
    leak = np.where(sample.seen, (policy * doubt).sum(-1), 1.0)[:, :-1]
    run, state = np.nonzero(leak)
    source = np.concatenate([sample.pair // actions, run * states + state])
    target = np.concatenate([sample.successor, run * states + sample.start.argmax(-1)[run]])
    trusted = (policy * (1 - doubt)).flat[sample.pair] * sample.frequency
    flow = np.concatenate([trusted, leak[run, state]])
    flow[source == target] = 0  # summing the outflow avoids the cancellation in 1 - p
    index = np.arange(runs * states)
    entries = np.concatenate([-flow, RIDGE + np.bincount(source, flow, len(index))])
    where = np.concatenate([source, index]), np.concatenate([target, index])
    return sparse.csc_array((entries, where))
