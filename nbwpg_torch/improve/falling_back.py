"""Going back to a policy that the run has had, if its last one is clearly worse.

A run may diverge late, or lose some gain to one bad step that it never undoes. And where the
observation hides something, always taking the likeliest action may be far worse than drawing one,
as the policy did in training.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from nbwpg_torch.evaluation.measurement import Measurement, lead
from nbwpg_torch.mdp.model import Floats

_CLEARLY = 2.0, 3.0  # standard errors by which a rival must win each trial,
_WORTHWHILE = 0.05  # and the share of the favourite's figure that it must gain
_FALLEN = 0.2  # of the best level. A run that ends further below it may have diverged.
_SMOOTHED = 5  # iterations, over which that level is averaged
_SPAN, _SURELY = 10, 4.0  # iterations; and standard errors, since the best of a hundred is picked


class Contender(NamedTuple):
    name: str  # of a candidate
    draws: bool


# It measures a contender for some steps, briefly or in rollouts as long as those of training.
Trial = Callable[[Contender, float, bool], Measurement]


def sure_level(history: Sequence[Sequence[float]]) -> list[float]:
    """The least gain and bias that the last few iterations can have had, unless they are falling.

    That bound lags, so it may still rise after a policy has been ruined.
    """
    levels = np.array(history[-_SPAN:])[:, :2]
    if len(levels) < _SPAN or levels[-1].tolist() < np.median(levels, 0).tolist():
        return []
    return (levels.mean(0) - _margin(levels)).tolist()


def has_fallen(history: Sequence[Sequence[float]]) -> bool:
    """Whether the gain ended far below its best, or the bias did, where the gains are 0."""
    best = max(sliding_window_view(history, _SMOOTHED, 0).mean(-1).tolist())
    late = np.mean(history[-max(len(history) // 10, 1) :], 0)
    which = int(late[0] == best[0] == 0)
    return bool(late[which] < best[which] - _FALLEN * abs(best[which]))


def has_slipped(history: Sequence[Sequence[float]], peak: Sequence[float]) -> bool:
    """Whether the gain ended clearly below its `peak`, by however little."""
    late = np.array(history[-max(len(history) // 5, _SPAN) :])[:, 0]
    return bool(late.mean() + _margin(late) < peak[0] - 1e-9 * abs(peak[0]))


def regains(rival: Measurement, ours: Measurement) -> bool:
    """Whether a long trial bears out that slip."""
    ahead, error = lead(rival, ours)
    return not rival.doubt and ahead > _CLEARLY[0] * error and rival.mean_rate > ours.mean_rate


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


def _margin(levels: Floats) -> Floats:
    return _SURELY * levels.std(0, ddof=1) / len(levels) ** 0.5
