"""Going back to a policy that the run has had, if its last one is clearly worse.

A run may diverge late. And where the observation hides something, always taking the likeliest
action may be far worse than drawing one, as the policy did in training.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nbwpg_torch.evaluation.measurement import Measurement, lead

_CLEARLY = 2.0, 3.0  # standard errors by which a rival must win each trial,
_WORTHWHILE = 0.05  # and the share of the favourite's figure that it must gain
_FALLEN = 0.2  # of the best level. A run that ends further below it may have diverged.


class Contender(NamedTuple):
    name: str  # of a candidate
    draws: bool


# It measures a contender for some steps, briefly or in rollouts as long as those of training.
Trial = Callable[[Contender, float, bool], Measurement]


def has_fallen(history: Sequence[Sequence[float]], peak: Sequence[float]) -> bool:
    """Whether the gain ended far below its `peak`, or the bias did, where the gains are 0."""
    late = np.mean(history[-max(len(history) // 10, 1) :], 0)
    which = int(late[0] == peak[0] == 0)
    return bool(late[which] < peak[which] - _FALLEN * abs(peak[which]))


def fallback(
    favourite: Contender, rivals: Sequence[Contender], trial: Trial, steps: tuple[float, float]
) -> Contender:
    """The favourite, unless a rival wins a brief trial and then a long one, of those `steps`.

    A brief trial alone would flatter a short-sighted policy.
    """
    ours = trial(favourite, steps[0], False)
    found = {rival: trial(rival, steps[0], False) for rival in rivals}
    best = max(rivals, key=lambda x: (found[x].gain.estimate, found[x].bias.estimate))
    if not _wins(found[best], ours, _CLEARLY[0]):
        return favourite
    ours, theirs = (trial(contender, steps[1], True) for contender in (favourite, best))
    return best if _wins(theirs, ours, _CLEARLY[1]) else favourite


def _wins(rival: Measurement, ours: Measurement, errors: float) -> bool:
    ahead, error = lead(rival, ours)
    if rival.has_totals or ours.has_totals:
        return ahead > max(
            errors * error, _WORTHWHILE * abs(ours.gain.estimate or ours.bias.estimate)
        )
    # It must earn more over all its steps too, or a sliver of gain would outweigh a poor start.
    least = _WORTHWHILE * max(abs(ours.gain.estimate), abs(ours.mean_rate))
    return ahead > max(errors * error, least) and rival.mean_rate - ours.mean_rate > least
