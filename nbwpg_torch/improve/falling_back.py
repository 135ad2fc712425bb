"""Going back to a policy that the run has had, if its last one is clearly worse.

A run may diverge late. And where the observation hides something, always taking the likeliest
action may be far worse than drawing one, as the policy did in training.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from nbwpg_torch.evaluation.measurement import Measurement, lead

_CLEARLY = 3.0  # standard errors by which a rival must win its second trial,
_WORTHWHILE = 0.05  # and the share of the favourite's figure that it must gain
_FALLEN = 10.0  # steps of the rival's lead, which the favourite's better start must be worth


class Contender(NamedTuple):
    name: str  # of a candidate
    draws: bool


# It measures a contender for some steps. Trials with the same last number share their seed.
Trial = Callable[[Contender, float, int], Measurement]


def fallback(
    favourite: Contender,
    rivals: Sequence[Contender],
    trial: Trial,
    record: Sequence[float] | None,
    horizon: float,
    steps: tuple[float, float],
) -> Contender:
    """The favourite, unless a rival wins two trials.

    `record` is the best gain and bias in training, if known. A rollout needs `horizon` steps
    to show what the favourite is worth. Of `steps`, the first are for a glance, and the rest are
    not needed if that lives up to the record.
    """
    glance, spare = steps
    ours = trial(favourite, glance, 0)
    if record and not _falls_short(ours, *record):
        return favourite
    if (each := spare / 2 / len(rivals)) < glance:
        ours = trial(favourite, each := spare / 2 / (len(rivals) + 1), 0)
    found = {rival: trial(rival, min(each, glance), 0) for rival in rivals}
    best = max(rivals, key=lambda rival: _standing(found[rival]))
    if not _wins(found[best], ours, 1.0):
        return favourite
    ours, theirs = (trial(contender, spare / 4, 1) for contender in (favourite, best))
    return best if _wins(theirs, ours, _CLEARLY) and _lasts(theirs, ours, horizon) else favourite


def _standing(found: Measurement) -> tuple[float, float]:
    return found.gain.estimate, found.bias.estimate


def _falls_short(found: Measurement, gain: float, bias: float) -> bool:
    figure, level = (found.bias, bias) if found.gain.estimate == gain == 0 else (found.gain, gain)
    return figure.estimate + figure.error < level - _WORTHWHILE * abs(level)


def _wins(rival: Measurement, ours: Measurement, errors: float) -> bool:
    (ahead, error), size = lead(rival, ours), abs(ours.gain.estimate or ours.bias.estimate)
    return ahead > max(errors * error, _WORTHWHILE * size)


def _lasts(rival: Measurement, ours: Measurement, horizon: float) -> bool:
    """Whether a lead would hold in the long run. A short trial flatters a short-sighted policy.

    It holds if the trial was long enough, or if the favourite was still getting worse.
    """
    if rival.has_totals or ours.length >= horizon:
        return True
    return ours.bias.estimate - max(rival.bias.estimate, 0) > _FALLEN * lead(rival, ours)[0]
