"""Bounds on the long-run average of a measure, or on the ratio of two."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from nbwpg_torch.errors import InputError

UNBOUNDED = 1e300  # stands for infinity at the ends of an interval, since JSON has none
_FORM = re.compile(r"([^<>=]+)([<>])=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(%?)", re.I)


class Limit(NamedTuple):
    text: str
    measure: str
    per: str | None  # the measure that it is divided by
    sign: int  # 1 for an upper bound, and -1 for a lower one
    bound: float

    @property
    def name(self) -> str:
        """Of the quantity that is bounded."""
        return f"{self.measure}/{self.per}" if self.per else self.measure

    def excess(self, value: float) -> float:
        """It is above 0 where the limit is missed."""
        return self.sign * (value - self.bound)

    def judged(self, average: dict[str, Any]) -> dict[str, Any]:
        """With `met`, by the estimate, and a `verdict` by the interval: met, missed or unclear."""
        low, high = sorted(map(self.excess, average["interval"]))
        rounding = 1e-9 * max(abs(self.bound), 1e-3)
        verdict = "met" if high <= rounding else "missed" if low > 0 else "unclear"
        return average | {"met": self.excess(average["estimate"]) <= rounding, "verdict": verdict}


def parse_limit(text: str, measures: Sequence[str] = ()) -> Limit:
    """A slash divides two names, unless it is part of one of the `measures`."""
    found = _FORM.fullmatch(text.replace("≤", "<=").replace("≥", ">=").strip())
    name = found[1].strip() if found else ""
    splits = [(name[: x.start()].strip(), name[x.end() :].strip()) for x in re.finditer("/", name)]
    if len(splits) > 1:
        splits = [pair for pair in splits if any(part in measures for part in pair)] or [("", "")]
    measure, per = (name, None) if name in measures or not splits else splits[0]
    if not (found and measure and per != "" and math.isfinite(float(found[3]))):
        raise InputError(
            f'Cannot read the limit {text!r}. Write it as "lost<=0.25", "lost/asked<=5%" or '
            '"served>=4", in quotes, with keys of info on the left and a number on the right.'
        )
    bound = float(found[3]) / (100 if found[4] else 1)
    return Limit(text, measure, per, 1 if found[2] == "<" else -1, bound)
