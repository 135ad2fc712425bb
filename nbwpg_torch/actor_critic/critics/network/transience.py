"""Telling whether a policy leaves its start for good, as when it builds what it cannot sell."""

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.stateful import Stateful

_STRAY_MOVES = 3  # in a batch, which noise in the observations may explain
_BINS, _RAREST = 16, 300  # of an input's range; and the steps for each that counts as rarest


class Transience(Stateful):
    """The evidence, input by input.

    An input stays left behind until it is seen to come back, since a policy that has stopped
    leaving the start is the one that most needs to try it again.
    """

    saved = ("left_behind", "returned", "reversed")

    def __init__(self) -> None:
        self.left_behind: list[int] = []  # the inputs that have settled far from where they began
        self.returned = np.zeros(1)  # for each, the longest rollout as it last came back
        self.reversed: list[int] = []  # those that move both ways

    @property
    def one_way(self) -> list[int]:
        """The inputs whose moves cannot be undone."""
        return [each for each in self.left_behind if each not in self.reversed]

    def see(self, steps: Steps, starts: Floats, progress: float, mixing_time: float) -> None:
        moved, oldest = moves(steps, starts), steps.age.max()
        reverses = np.minimum((moved > 0).sum(0), (moved < 0).sum(0)) > _STRAY_MOVES
        reverses[self.reversed] = True
        self.reversed = np.flatnonzero(reverses).tolist()

        late = steps.take(steps.age > oldest // 2)
        later = late.age > late.age.mean() if oldest >= tuning.SHORT_ROLLOUT else np.False_
        if not later.any():  # it is too soon for anything to have settled
            return
        reach = np.ptp(starts, axis=0)
        middle = starts.min(0) + reach / 2
        here, following = late.observation - middle, late.next_observation - middle
        side, is_away = np.sign(here), abs(here) > 1.5 * reach
        comes_back = (is_away & (side * following <= reach / 2)).any(0)
        self.returned = np.maximum(self.returned, oldest * comes_back)
        has_left = abs((side * is_away).mean(0)) > tuning.LEFT_BEHIND
        drift = here[later].mean(0) - here[~later].mean(0)
        has_left &= abs(drift) < tuning.SETTLED * abs(here.mean(0))
        # In a slow chain, an input may have come back only because the rollouts were short.
        has_left &= oldest * (mixing_time > tuning.QUICK) >= tuning.OUTGROWN * self.returned
        # A queue that a poor first policy has filled moves both ways, and a better one empties it.
        has_left &= ~reverses | (progress > tuning.FIRST_POLICIES)
        has_left[self.left_behind] = True
        self.left_behind = np.flatnonzero(has_left & ~comes_back).tolist()


def moves(steps: Steps, starts: Floats, inputs: list[int] | slice = slice(None)) -> Floats:
    """[N, K] the sign of each change that is beyond the noise, of which the starts show most."""
    change = steps.next_observation[:, inputs] - steps.observation[:, inputs]
    reach = np.ptp(starts[:, inputs], axis=0)
    least = np.clip(abs(change).max(0) / 2, 1.5 * reach, 3 * reach)
    return np.sign(change) * (abs(change) > least)


def evened(values: Floats) -> Floats:
    """[N] weights with a mean of 1, which are larger where `values` [N, K] are rarely met.

    The states on the way are a sliver of the steps, and a network would spare them no detail.
    """
    weights = np.ones(len(values))
    for column in values.T:
        place = np.digitize(column, np.histogram_bin_edges(column, _BINS)[1:-1])
        rarity = len(place) / np.bincount(place)[place]
        weights += np.minimum(rarity, _RAREST) ** 0.5 - 1
    return weights / weights.mean()
