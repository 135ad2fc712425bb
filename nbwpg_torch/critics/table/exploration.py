"""Where the table critic wants its next samples, and how long their rollouts should be."""

import numpy as np

from nbwpg_torch.critics.critic import SIGNIFICANCE
from nbwpg_torch.critics.table.uncertainty import Errors
from nbwpg_torch.critics.table.values import Fit
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.stateful import Stateful

_SWEEPS = 8  # of value iteration on the uncertainty, carried on from the last batch
_FADE = 0.97  # lets stale uncertainty drain away; rewards are never discounted
_DITHER = 0.1


class Explorer(Stateful):
    """Rollouts take turns: one settles close calls near the policy, one seeks the least known."""

    saved = ("contenders", "uncertainty", "rollout_length")

    def __init__(self, runs: int, states: int, actions: int) -> None:
        self.contenders = np.ones((runs, states, actions), bool)  # not clearly worse than the best
        self.uncertainty = np.zeros((runs, states, actions))  # of the pair and what lies beyond it
        self.rollout_length = np.full((runs, states), 16)  # by the state that a rollout is in

    def behaviour(self, policy: Floats, available: Flags) -> Floats:
        """[B, 2, S, A]."""
        uncertainty = np.where(available, self.uncertainty[:, :-1], -1.0)
        seeking = uncertainty >= uncertainty.max(-1, keepdims=True) * (1 - 1e-6)
        settling = policy + _uniform(self.contenders[:, :-1] & available)
        return np.stack([settling, _uniform(seeking) + _DITHER * _uniform(available)], axis=1)

    def update(self, fit: Fit, errors: Errors, available: Flags, mixing_time: Floats) -> None:
        sample = fit.sample
        # Twice the barrier's threshold, so that a gap is not left hovering at that threshold.
        gap = fit.q_b.max(-1, keepdims=True) - fit.q_b
        self.contenders = ~sample.tried | (gap <= 2 * SIGNIFICANCE * errors.gap)

        # A sample is worth the standard error that it removes, in units of the reward's range.
        unit = np.where(sample.unit > 0, sample.unit, 1.0)
        visits = np.maximum(sample.visits, 1)
        error = np.clip(errors.backup / unit, 1 / visits, 1 / np.sqrt(visits))
        worth = np.where(sample.tried, error / np.sqrt(visits), 1 / (1 - _FADE)) * available
        for _ in range(_SWEEPS):
            self.uncertainty = worth + _FADE * sample.next_value(self.uncertainty.max(-1))

        # Long enough to reach the far end of the states seen so far, and then to mix, unless the
        # rollout is in a state that nothing has ever left.
        reach = 4 + np.minimum(2 * sample.seen.sum(-1, keepdims=True), 200)
        leaves = sample.mean(1.0 * (sample.successor != sample.pair // sample.shape[-1]))
        absorbing = sample.seen & ~leaves.any(-1)
        self.rollout_length = (reach + 2 * mixing_time[:, None] * ~absorbing).astype(np.int64)


def _uniform(chosen: Flags) -> Floats:
    return chosen / np.maximum(chosen.sum(-1, keepdims=True), 1)
