"""Bounds on the long-run average of a measure, or on the ratio of two: in all, or for each row."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.measures import Measures
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Floats

EACH = "each:"
_FORM = re.compile(r"([^<>=]+)([<>])=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(%?)", re.I)


class Limit(NamedTuple):
    text: str
    measure: str
    per: str | None  # the measure that it is divided by
    sign: int  # 1 for an upper bound, and -1 for a lower one
    bound: float
    each: bool = False  # whether it holds for every row

    def by_row(self, measures: Measures) -> list["Limit"]:
        """A limit on each row is one limit for every row. They share their text."""
        if not self.each:
            return [self]
        if not (above := measures.row_names(self.measure)):
            raise InputError(
                f"The limit {self.text} is on each row, so info[{self.measure!r}] must be an array "
                "with a number for each."
            )
        below: list[str | None] = [*measures.row_names(self.per or "")] or [self.per] * len(above)
        if len(below) != len(above):
            raise InputError(
                f"The limit {self.text} divides {len(above):,} rows by {len(below):,} rows."
            )
        return [self._replace(measure=a, per=b) for a, b in zip(above, below, strict=True)]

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


def usage_of(limits: Sequence[Limit], columns: Sequence[str]) -> tuple[Floats, Floats]:
    """[M, K] weights and [K] allowances. A limit holds if its weighted sum is at most that."""
    weights, place = np.zeros((len(columns), len(limits))), {x: k for k, x in enumerate(columns)}
    for k, limit in enumerate(limits):
        weights[place[limit.measure], k] = limit.sign
        if limit.per:
            weights[place[limit.per], k] -= limit.sign * limit.bound
    return weights, np.array([limit.sign * limit.bound * (not limit.per) for limit in limits])


def parse_limit(text: str, measures: Sequence[str] = ()) -> Limit:
    """A slash divides two names, unless it is part of one of the `measures`."""
    found = _FORM.fullmatch(text.replace("≤", "<=").replace("≥", ">=").strip())
    name = found[1].strip() if found else ""
    each, name = name.startswith(EACH), name.removeprefix(EACH).strip()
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
    return Limit(text, measure, per, 1 if found[2] == "<" else -1, bound, each)
