"""Where the table critic wants its next samples, and how long their rollouts should be."""

from typing import Any

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.table.uncertainty import Errors, blame
from nbwpg_torch.actor_critic.critics.table.values import Fit
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.stateful import Stateful

_SWEEPS = 8  # of value iteration on the uncertainty, carried on from the last batch


class Explorer(Stateful):
    """Most rollouts settle the decisions that matter, and the rest seek the least known pairs."""

    saved = ("stakes", "uncertainty", "unfamiliar", "rollout_length")

    def __init__(self, runs: int, states: int, actions: int) -> None:
        # Each is the worth of sampling a pair, and then what lies beyond it.
        self.stakes, self.uncertainty = np.zeros((2, runs, states, actions))
        self.unfamiliar: Any = np.ones(runs, bool)  # whether some pair has hardly been tried
        self.rollout_length = np.full((runs, states), 16)  # by the state that a rollout is in

    def grow(self, extra: int) -> None:
        for name, first in (("stakes", 0), ("uncertainty", 0), ("rollout_length", 16)):
            table = getattr(self, name)
            setattr(self, name, np.insert(table, [table.shape[1] - 1] * extra, first, axis=1))

    def tables(self, policy: Floats, available: Flags) -> Floats:
        """[B, 8, S, A] policies that take rollouts in turn."""
        settling = _greedy(self.stakes, available) + tuning.ON_POLICY * policy
        seeking = _greedy(self.uncertainty, available) + tuning.DITHER * _uniform(available)
        spare = np.where(self.unfamiliar[:, None, None], seeking, settling)
        return np.stack([settling, seeking, *[settling] * 3, spare, settling, settling], axis=1)

    def update(self, fit: Fit, errors: Errors, available: Flags, mixing_time: Floats) -> None:
        sample, visits = fit.sample, np.maximum(fit.sample.visits, 1)
        scarce = available & (sample.reached | sample.seen)[..., None] & (visits < tuning.FAMILIAR)
        self.unfamiliar = scarce.any((1, 2))
        # To the seeker, a sample is worth the standard error that it removes, free of any unit.
        error = errors.backup / np.where(errors.unseen > 0, errors.unseen, 1.0)
        knowledge = np.clip(error, 1 / visits, 1 / np.sqrt(visits)) / np.sqrt(visits)
        # To the settler, it is worth the expected loss that it removes.
        safety = blame(fit, errors, _open_decisions(fit, errors)) / visits
        safety /= np.maximum(safety.max((1, 2), keepdims=True), 1e-300)
        worth = np.where(sample.tried, [safety, knowledge], 1 / (1 - tuning.STALENESS)) * available
        for _ in range(_SWEEPS):
            self.stakes = worth[0] + tuning.STALENESS * sample.next_value(self.stakes.max(-1))
            self.uncertainty = worth[1] + tuning.STALENESS * sample.next_value(
                self.uncertainty.max(-1)
            )

        # Long enough to reach the far end of the states seen so far, and then to mix, unless the
        # rollout is in a state that nothing has ever left. Such a state must keep its share of the
        # visits, or one that is only slow to leave would hide all that lies beyond it.
        reach = tuning.REACHING[0] + np.minimum(
            2 * sample.seen.sum(-1, keepdims=True), tuning.REACHING[1]
        )
        leaves = sample.mean(1.0 * (sample.successor != sample.pair // sample.shape[-1]))
        held = sample.visits.sum(-1) * sample.seen.sum(-1, keepdims=True)
        absorbing = ~leaves.any(-1) & (2 * held >= sample.visits.sum((1, 2))[:, None])
        self.rollout_length = (reach + 2 * mixing_time[:, None] * ~absorbing).astype(np.int64)


def _open_decisions(fit: Fit, errors: Errors) -> Floats:
    """[B, S, A] how much each gap's variance matters: the state's weight, times the chance of a
    wrong choice."""
    error = np.maximum(errors.gap, 1e-100)
    width = np.minimum((fit.q_b.max(-1, keepdims=True) - fit.q_b) / error, 40)
    chance = np.exp(-(width**2) / (2 * tuning.TAILS))
    passing = abs(fit.deviation) / (1 + abs(fit.deviation).sum(-1, keepdims=True))
    return (
        (fit.stationary + tuning.TRANSIENT * passing)[..., None] * (errors.gap > 0) * chance / error
    )


def _greedy(worth: Floats, available: Flags) -> Floats:
    worth = np.where(available, worth[:, :-1], -1.0)
    return _uniform(worth >= worth.max(-1, keepdims=True) * (1 - 1e-6))


def _uniform(chosen: Flags) -> Floats:
    return chosen / np.maximum(chosen.sum(-1, keepdims=True), 1)
