"""From a Gaussian policy's draws to the amounts that Box spaces hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nbwpg_torch.mdp.model import Floats

_NO_BOUND = 1e9  # people write "unbounded" as the largest float32 or int32
FARTHEST = 30.0  # the largest draw on an open axis; its sinh is 5e12


class Amounts:
    """The axes of any number of Boxes, end to end.

    Draws from -1 to 1 span a bounded axis, whatever its unit. An open axis has no unit to go by. It
    is stretched by sinh, which is linear near its origin and exponential beyond, so that steps of
    one size can find an action of any size.
    """

    def __init__(self, boxes: Sequence[Any], stretch: bool) -> None:
        low = np.array([bound for box in boxes for bound in box.low.flat], float)
        high = np.array([bound for box in boxes for bound in box.high.flat], float)
        self.size = len(low)
        self.whole = np.array([box.dtype.kind != "f" for box in boxes for _ in box.low.flat], bool)
        below, above = abs(low) < _NO_BOUND, abs(high) < _NO_BOUND
        if not stretch:
            below, above = np.isfinite(low), np.isfinite(high)
        narrow = high - np.where(np.isfinite(low), low, -1e300) < _NO_BOUND
        self.bounded = bounded = (below & above) | narrow
        ends = np.where(bounded, low, -1.0), np.where(bounded, high, 1.0)
        self.origin, self.radius = (ends[1] + ends[0]) / 2, (ends[1] - ends[0]) / 2
        self.radius += 0.5 * (self.whole & bounded)  # rounding then gives the ends a full share
        self.open = ~bounded & stretch
        # A policy that began outside a bound would see one action whatever it drew.
        self.origin = np.where(self.open, np.clip(0.0, low + 0.5, high - 0.5), self.origin)
        self.limits = np.maximum(low, -1e18), np.minimum(high, 1e18)
        self._stretches, self._rounds = self.open.any(), self.whole.any()

    def values(self, draws: Floats) -> Floats:
        """[N, size] the amounts, in the environment's own units."""
        if self._stretches:
            draws = np.where(self.open, np.sinh(draws.clip(-FARTHEST, FARTHEST)), draws)
        amounts = self.origin + self.radius * draws
        if self._rounds:
            amounts = np.where(self.whole, np.rint(amounts), amounts)
        return np.minimum(np.maximum(amounts, self.limits[0]), self.limits[1])

    def draws(self, amounts: Floats) -> Floats | None:
        """[N, size] the draws that give those amounts, or None if the Boxes do not hold them."""
        rounding = 1e-6 * abs(amounts)  # a bound may be a float32
        inside = (amounts + rounding >= self.limits[0]) & (amounts - rounding <= self.limits[1])
        if not (inside & ~(self.whole & (amounts % 1 != 0))).all():
            return None
        scaled = (amounts - self.origin) / np.where(self.radius > 0, self.radius, 1.0)
        return np.where(self.open, np.arcsinh(scaled), scaled)
