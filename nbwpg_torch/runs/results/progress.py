"""Whether a run improved on its first policy, and whether it was still improving at its end."""

import numpy as np

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.evaluation.estimators.diagnostics import SIGNIFICANT
from nbwpg_torch.evaluation.estimators.estimate import NORMAL_95
from nbwpg_torch.evaluation.measurement import Measurement

Level = tuple[float, float]  # a value, and its standard error
_FEWEST_ITERATIONS = 20
_STILL_RISING = 0.03  # of the level, between the last two fifths of a run
_WORTHWHILE = 0.1  # of the level; an improvement that could be this large is not ruled out


def late_rise(history: list[list[float]], at: Evaluation, totals: bool) -> float | None:
    """By what share the critic's gain, or its `totals`, still rose at the end, if clearly."""
    levels, spread = [row[totals] for row in history], 0.0 if totals else float(at.spread)
    if len(levels) < _FEWEST_ITERATIONS:
        return None
    before, late = np.array_split(levels, 5)[-2:]
    first, last = np.array_split(late, 2)
    size, rise = max(abs(late.mean()), spread, 1e-300), late.mean() - before.mean()
    error = np.diff(np.append(before, late)).std() / np.sqrt(len(late))
    clear = rise > max(SIGNIFICANT * error, _STILL_RISING * size)
    return float(rise / size) if clear and last.mean() - first.mean() > rise / 4 else None


def first_levels(history: list[list[float]]) -> dict[str, Level]:
    """The gain and the bias that the critic saw in the first twentieth of a run."""
    early = np.array(history[: max(len(history) // 20, 3)])
    errors = early.std(0, ddof=1) / np.sqrt(len(early))
    return {name: (early[:, k].mean(), errors[k]) for k, name in enumerate(("gain", "bias"))}


def levels_of(at: Evaluation) -> dict[str, Level]:
    return {
        "gain": (float(at.gain), float(at.gain_error)),
        "bias": (float(at.bias), float(at.bias_error)),
    }


def is_no_better(
    found: Measurement,
    first: dict[str, Level],
    last: dict[str, Level] | None,
    quantities: list[str],
    may_tie: bool,
) -> bool:
    """Whether `found` shows no improvement in `quantities`, and rules out a large one.

    If it `may_tie`, only a loss counts. What a table critic sees, from `first` to `last`, stands
    unless `found` refutes it.
    """
    for name in quantities:
        value, (low, high), _ = getattr(found, name)
        began, error = first[name]
        below, above = (np.hypot(side, NORMAL_95 * error) for side in (value - low, high - value))
        size = max(abs(value), abs(began))
        if value - below > began + 1e-6 * size:
            return False
        if last and low <= last[name][0] <= high:
            claimed, noise = last[name][0] - began, np.hypot(error, last[name][1])
            if claimed > SIGNIFICANT * noise + 1e-6 * size:
                return False
        if value + above < began - 1e-6 * size:
            return True
        if value + above - began > _WORTHWHILE * size and name == quantities[0]:
            return False
    return not may_tie
