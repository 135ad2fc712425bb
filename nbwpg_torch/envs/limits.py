"""Bounds on the long-run average of a measure, or on the ratio of two."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from nbwpg_torch.errors import InputError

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

    def verdict(self, interval: Sequence[float]) -> str:
        """met or missed, if the whole interval lies on one side, and otherwise unclear."""
        if all(map(self.is_met_by, interval)):
            return "met"
        return "missed" if min(map(self.excess, interval)) > 0 else "unclear"

    def is_met_by(self, value: float) -> bool:
        return self.excess(value) <= 1e-9 * max(abs(self.bound), 1e-3)  # allowing for rounding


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
