"""Action masks, wherever an environment keeps them and in whatever form."""

import reprlib
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import gymnasium
import numpy as np

from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Flags

KEYS = ("action_mask", "action_masks")
METHOD = "action_masks"


class DeadEnd(EnvironmentFault):
    """A mask leaves no action. After a step, that ends the episode."""


def mask_method(env: gymnasium.Env) -> Callable[[], Any] | None:
    """The environment's action_masks(), under any wrappers."""
    if not env.has_wrapper_attr(METHOD):
        return None
    method = env.get_wrapper_attr(METHOD)
    return method if callable(method) else lambda: env.get_wrapper_attr(METHOD)


def masks_in(*places: Any) -> list[Any]:
    """Those in an observation or an info."""
    found = (place.get(key) for place in places if isinstance(place, Mapping) for key in KEYS)
    return [mask for mask in found if mask is not None]


class MaskReader:
    """For actions with axes of these `sizes`. The policy chooses them jointly, or axis by axis."""

    def __init__(self, sizes: tuple[int, ...], joint: bool) -> None:
        self._sizes, self._joint = sizes, joint
        self._total = int(np.prod(sizes, dtype=float))
        self.seen = self.seen_joint = False  # any mask, and one on combinations of the axes
        self.doubt: str | None = None  # about a mask that could be read in two ways

    def read(self, masks: list[Any], observation: Any) -> Flags:
        """[A] what all of `masks` allow."""
        self.seen = True
        allowed = reduce(np.logical_and, map(self._one, masks))
        parts = [allowed] if self._joint else self._split(allowed)
        if not all(part.any() for part in parts):
            raise DeadEnd(
                f"The action_mask at {reprlib.repr(observation)} leaves no action. A first state "
                "needs at least one entry that is not zero."
            )
        return allowed

    def _one(self, mask: Any) -> Flags:
        if (axes := self._axes(mask)) is not None:
            if not self._joint:
                return np.concatenate(axes)
            return reduce(np.logical_and.outer, axes).ravel()
        flat = _flags(mask)
        if flat is not None and flat.size == self._total and self._joint:
            self.seen_joint = True
            return flat
        wanted = f"{self._total:,} entries"
        if len(self._sizes) > 1:
            each = f"one mask for each axis, of lengths {self._sizes}, as a tuple or end to end"
            wanted = f"{wanted}, or {each}" if self._joint else each
        raise EnvironmentFault(f"The action_mask is {reprlib.repr(mask)}. It needs {wanted}.")

    def _axes(self, mask: Any) -> list[Flags] | None:
        """The mask of each axis, if that is what `mask` holds."""
        if len(self._sizes) == 1:
            return None
        if isinstance(mask, Mapping):
            mask = tuple(mask.values())
        listed = isinstance(mask, tuple | list) and len(mask) == len(self._sizes)
        if listed and all(part is None or np.ndim(part) for part in mask):
            pairs = zip(
                mask, self._sizes, strict=True
            )  # Gymnasium lets None stand for a whole axis
            axes = [np.ones(n, bool) if m is None else np.ravel(m) != 0 for m, n in pairs]
            if tuple(map(len, axes)) == self._sizes:
                return axes
        flat = _flags(mask)
        if flat is None or flat.size != sum(self._sizes):
            return None
        axes = self._split(flat)
        if flat.size == self._total:
            if not all(axis.any() for axis in axes):
                return None
            self.doubt = (
                f"An action_mask of {flat.size} entries is ambiguous for axes of sizes "
                f"{self._sizes}. It was read as one mask for each axis, joined end to end. Return "
                "a tuple of masks to confirm that, or use a Discrete space to mask combinations."
            )
        return axes

    def _split(self, flat: Flags) -> list[Flags]:
        return np.split(flat, np.cumsum(self._sizes[:-1]))


def _flags(mask: Any) -> Flags | None:
    try:
        return np.asarray(mask, dtype=float).ravel() != 0
    except (TypeError, ValueError):
        return None
