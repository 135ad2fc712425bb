"""From a Gaussian policy's draws to the actions of a Box."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from nbwpg_torch.mdp.model import Floats

_NO_BOUND = 1e9  # people write "unbounded" as the largest float32 or int32
FARTHEST = 30.0  # sinh of it is 5e12


class BoxActions:
    """A bounded axis runs from -1 to 1, whatever its unit.

    An open axis has no unit to go by. It is stretched by sinh, which is linear near its origin and
    exponential beyond, so that steps of one size find an action of any size.
    """

    def __init__(self, box: Box, stretch: bool) -> None:
        self._box, self.whole = box, not np.issubdtype(box.dtype, np.floating)
        low, high = (bound.ravel().astype(float) for bound in (box.low, box.high))
        below, above = abs(low) < _NO_BOUND, abs(high) < _NO_BOUND
        if not stretch:
            below, above = np.isfinite(low), np.isfinite(high)
        narrow = high - np.where(np.isfinite(low), low, -1e300) < _NO_BOUND
        self.bounded = bounded = (below & above) | narrow
        ends = np.where(bounded, low, -1.0), np.where(bounded, high, 1.0)
        self.origin, self.radius = (ends[1] + ends[0]) / 2, (ends[1] - ends[0]) / 2
        self.radius += 0.5 * (self.whole & bounded)  # the end values get a full share
        self.open = ~bounded & stretch
        # A policy that began outside a bound would see one action whatever it drew.
        self.origin = np.where(self.open, np.clip(0.0, low + 0.5, high - 0.5), self.origin)
        self.limits = np.maximum(low, -1e18), np.minimum(high, 1e18)

    def values(self, draws: Floats) -> Any:
        """[N, ...] from [N, axes]."""
        if self.open.any():
            draws = np.where(self.open, np.sinh(draws.clip(-FARTHEST, FARTHEST)), draws)
        actions = self.origin + self.radius * draws
        actions = np.rint(actions) if self.whole else actions
        actions = np.minimum(np.maximum(actions, self.limits[0]), self.limits[1])
        return actions.astype(self._box.dtype).reshape(-1, *self._box.shape)
