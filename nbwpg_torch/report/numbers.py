"""Numbers as text, with no more digits than they deserve."""

import math
from typing import Any

from nbwpg_torch.evaluation.measurement import UNBOUNDED

UNSETTLED = "not settled"  # shown in place of an interval that cannot be trusted


def with_interval(estimate: Any, ends: list[float], settled: bool = True) -> tuple[str, str]:
    """Both as text, down to the third digit of the interval's width. Later digits are noise."""
    if estimate is None or abs(estimate) >= UNBOUNDED:  # a ratio with nothing below it
        figure = "0 over 0" if estimate is None else "-" * (estimate < 0) + "infinity"
        return figure, f"at least {rounded(ends[0])}" if ends[0] > -UNBOUNDED else "no bounds"
    if not settled or ends[1] >= UNBOUNDED:
        return rounded(estimate), UNSETTLED
    width = max(ends[1] - ends[0], 1e-5 * abs(estimate))
    places = 2 - math.floor(math.log10(width or 1))
    figure, low, high = (f"{round(x, places) + 0.0:,.10g}" for x in (estimate, *ends))
    return figure, f"{low} to {high}"


def rounded(value: float, digits: int = 4) -> str:
    """With no exponent if it is large."""
    return f"{float(f'{value + 0.0:.{digits}g}'):,.10g}"


def percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 0.1 else f"{100 * share:.2g}%"
