"""The difference between two policies that were measured on the same seeds."""

from dataclasses import replace
from typing import Any

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation import doubts
from nbwpg_torch.evaluation.estimators.estimate import Estimate
from nbwpg_torch.evaluation.evaluate import Average, Measurement


def difference(ours: Measurement, theirs: Measurement) -> dict[str, Any]:
    """`ours` less `theirs`: its `gain`, `bias` and `interval`, and the `verdict` on `ours`."""
    paired = ours.replications == theirs.replications > 0
    gain, bias = _less(ours.gain, theirs.gain, paired), _less(ours.bias, theirs.bias, paired)
    measures = {
        name: Average(_less(mine.estimate, other.estimate, paired), mine.settled and other.settled)
        for (name, mine), other in zip(ours.measures.items(), theirs.measures.values(), strict=True)
    }
    doubt = ours.doubt or theirs.doubt
    record = replace(ours, gain=gain, bias=bias, doubt=doubt, measures=measures).record()
    interval = record["interval"]
    # The bias decides only if the gains are known to be equal, as they are where episodes end.
    size = abs(ours.gain.value) + abs(ours.bias.value) + abs(theirs.bias.value)
    tied = max(map(abs, interval["gain"])) <= 1e-7 * size or (ours.episodic and theirs.episodic)
    low, high = interval["bias" if tied else "gain"]
    verdict = "better" if low > 0 else "worse" if high < 0 else "unclear"
    more = {"measures": record["measures"]} if measures else {}
    return record["estimate"] | {"interval": interval, "verdict": verdict} | more


def entry(found: Measurement, apart: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """What a comparison says of one rule, with a `difference` that concerns it."""
    record = found.record()
    return record["estimate"] | {
        "interval": record["interval"],
        "settled": not record["doubt"],
        "doubt": doubts.explained(record, problem),
        "unit": doubts.unit_of(record, problem),
        "is_cost": problem.is_cost,
        "measures": record["measures"],
        "verdict": apart["verdict"],
        "difference": {key: value for key, value in apart.items() if key != "verdict"},
    }


def lead(ours: Measurement, theirs: Measurement, measure: str | None = None) -> tuple[float, float]:
    """How far `ours` is ahead, in reward or in a `measure`, and the standard error of that."""
    totals = ours.has_totals and theirs.has_totals
    first, second = (each.bias if totals else each.gain for each in (ours, theirs))
    if measure:
        first, second = (each.measures[measure].estimate for each in (ours, theirs))
    paired = ours.replications == theirs.replications > 0
    error = (
        Estimate(first.values - second.values).error
        if paired
        else np.hypot(first.error, second.error)
    )
    return first.value - second.value, float(error)


def _less(ours: Estimate, theirs: Estimate, paired: bool) -> Estimate:
    """Leaving out the same replication of both lets the luck that they share cancel.

    That holds however little they share. Groups that are not the same replications may be
    correlated in any way, so their errors are added as if they were opposed.
    """
    if paired:
        values, stretches = ours.values - theirs.values, ours.stretches - theirs.stretches
        return Estimate(
            values,
            stretches,
            (max(ours.jumps[0], theirs.jumps[1]), max(ours.jumps[1], theirs.jumps[0])),
            (np.sqrt(ours.variance) + np.sqrt(theirs.variance)) ** 2,
            ours.slack + theirs.slack,
            min(ours.draws, theirs.draws),
        )
    margins = (max(abs(np.subtract(each.interval(), each.value))) for each in (ours, theirs))
    return Estimate(np.full(2, ours.value - theirs.value), slack=float(sum(margins)))
