"""The difference between two policies that were measured on the same seeds."""

from dataclasses import replace
from typing import Any

import numpy as np

from nbwpg_torch.assessment.estimators.estimate import Estimate
from nbwpg_torch.assessment.measure import Measurement


def difference(ours: Measurement, theirs: Measurement) -> dict[str, Any]:
    """`ours` less `theirs`: its `gain`, `bias` and `interval`, and the `verdict` on `ours`."""
    paired = ours.replications == theirs.replications > 0
    gain, bias = _less(ours.gain, theirs.gain, paired), _less(ours.bias, theirs.bias, paired)
    record = replace(ours, gain=gain, bias=bias, doubt=ours.doubt or theirs.doubt).record()
    interval = record["interval"]
    # The bias decides only if the gains are known to be equal, as they are where episodes end.
    size = abs(ours.gain.value) + abs(ours.bias.value) + abs(theirs.bias.value)
    tied = max(map(abs, interval["gain"])) <= 1e-7 * size or (ours.episodic and theirs.episodic)
    low, high = interval["bias" if tied else "gain"]
    verdict = "better" if low > 0 else "worse" if high < 0 else "unclear"
    return record["estimate"] | {"interval": interval, "verdict": verdict}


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
