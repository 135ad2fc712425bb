"""The range of a keyword, and where its values lie between 0 and 1."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.limits import EACH
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Floats

_WIDE = 50  # times its lower end. Such a range is searched in the logarithm.
_DIGITS = 4  # of a range's width. What is played is what the user will copy.


class Range(NamedTuple):
    name: str
    low: float
    high: float
    each: bool  # whether every row has a value of its own

    @property
    def key(self) -> str:
        return EACH * self.each + self.name

    @property
    def is_whole(self) -> bool:
        return isinstance(self.low, int) and isinstance(self.high, int)

    @property
    def grain(self) -> float:
        """The share of the range that each whole value has, or 0."""
        return self.is_whole / (self.high - self.low + 1)

    def value(self, place: Floats) -> Any:
        """As plain numbers."""
        if self.is_whole:
            values = self.low + np.floor(place / self.grain)
            return values.clip(self.low, self.high).astype(np.int64).tolist()
        if self._is_logarithmic:
            values, size = self.low * (self.high / self.low) ** place, 10 * self.low
        else:
            values, size = self.low + place * (self.high - self.low), self.high - self.low
        values = np.round(values, _DIGITS - math.ceil(math.log10(size))) + 0.0
        return values.clip(self.low, self.high).tolist()

    def place(self, value: Any) -> Floats:
        """It is beyond 0 to 1 for a value outside the range."""
        value = np.asarray(value, float)
        if self.is_whole:
            return (value - self.low + 0.5) * self.grain
        if self._is_logarithmic:
            return np.log(value.clip(1e-300) / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    @property
    def _is_logarithmic(self) -> bool:
        return 0 < _WIDE * self.low <= self.high


def playable(points: Floats, grain: Floats) -> Floats:
    """Within 0 to 1, and in the middle of a whole value's share where there is a `grain`."""
    step, inside = grain + (grain == 0), points.clip(0, 1 - 1e-12)
    return np.where(grain > 0, (inside // step + 0.5) * step, points.clip(0, 1))


def parse_ranges(ranges: Mapping[str, Any], keywords: str = "") -> list[Range]:
    """Each is two numbers, or the text LOW:HIGH. `keywords` is a sentence that ends any refusal."""
    found: dict[str, Range] = {}
    for key, given in ranges.items():
        try:
            low, high = map(_end, given.split(":") if isinstance(given, str) else given)
        except (TypeError, ValueError):
            raise InputError(
                f"Cannot read the range {given!r} of {key}. It needs two finite numbers, as in "
                f'--range level=10:30, or ranges={{"level": (10, 30)}}. {keywords}'.strip()
            ) from None
        name = keyword_of(key)
        if low >= high or name in found:
            fault = "is given twice" if name in found else f"must rise, and is {low}:{high}"
            raise InputError(f"The range of {name} {fault}. {keywords}".strip())
        found[name] = Range(name, low, high, key != name)
    return list(found.values())


def keyword_of(key: str) -> str:
    return key.removeprefix(EACH)


def _end(given: Any) -> float:
    if isinstance(given, str):
        given = int(given) if given.strip().lstrip("+-").isdecimal() else float(given)
    if not (isinstance(given, numbers.Real) and abs(float(given)) < 1e15):
        raise ValueError
    return int(given) if isinstance(given, numbers.Integral) else float(given)
