"""Action masks, wherever an environment keeps them and in whatever form."""

import re
import reprlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from nbwpg_torch.envs.spaces.actions import ActionSpace, is_choice
from nbwpg_torch.envs.spaces.enumeration import Enumeration, leaf_spaces, parts
from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Flags

METHOD = "action_masks"
_ALLOWED = "valid|legal|avail|available|allowed|feasible"
_MASK = re.compile(f"({_ALLOWED})?actions?masks?")
# These may be masks too, but they may as well list the actions, or mask something else.
_LOOKALIKE = re.compile(f"masks?|({_ALLOWED})(actions|moves|mask)")


class DeadEnd(EnvironmentFault):
    """A mask leaves no action where one must be chosen."""


class JointMask(EnvironmentFault):
    """A mask on combinations has reached a policy with a softmax for each axis."""

    def __init__(self, message: str, allowed: Flags | None = None) -> None:
        super().__init__(message)
        self.allowed = allowed


def mask_method(env: gymnasium.Env) -> Callable[[], Any] | None:
    """The environment's action_masks(), under any wrappers."""
    if not env.has_wrapper_attr(METHOD):
        return None
    method = env.get_wrapper_attr(METHOD)
    return method if callable(method) else lambda: env.get_wrapper_attr(METHOD)


@lru_cache(maxsize=1024)
def key_kind(key: Any) -> str | None:
    """Whether a key of an info or an observation names a "mask", or only a "lookalike"."""
    letters = re.sub("[^a-z]", "", str(key).lower())
    return "mask" if _MASK.fullmatch(letters) else _LOOKALIKE.fullmatch(letters) and "lookalike"


class MaskReader:
    """Turns masks into [A] flags, one for each output of the policy. Amounts are always allowed."""

    def __init__(self, actions: ActionSpace) -> None:
        self._actions, self._sizes = actions, actions.choices.sizes
        self._joint, self._firsts = len(actions.axes) == 1, np.cumsum((0, *self._sizes))[:-1]
        self.everything = np.ones(actions.size, bool)
        self.seen = self.seen_joint = False  # any mask, and one on combinations of the axes
        self.optional = False  # whether a step has come without a mask, after one that had one
        self.doubt: str | None = None  # about a mask that could be read in two ways
        self.lookalike: str | None = None  # a key that was not read, though it may hold a mask

    def find(self, *places: Any) -> list[Any]:
        """The masks in an observation or an info."""
        found = []
        for place in places:
            for key in place if type(place) is dict or isinstance(place, Mapping) else ():
                if (kind := key_kind(key)) == "lookalike":
                    self.lookalike = key
                elif kind and place[key] is not None:
                    found.append(place[key])
        return found

    def available(self, observation: Any, info: Any, own: Any = None) -> Flags:
        """What every mask allows, or nothing at a dead end. `own` comes from action_masks()."""
        masks = self.find(observation, info) if info or isinstance(observation, dict) else []
        if own is not None:
            masks.append(own)
        if not (masks and self._sizes):
            self.optional |= self.seen
            return self.everything
        self.seen = True
        allowed = reduce(np.logical_and, map(self._logits, masks))
        if not (
            allowed.any() if self._joint else np.logical_or.reduceat(allowed, self._firsts).all()
        ):
            return ~self.everything
        amounts = self.everything[len(allowed) :]
        return np.concatenate([allowed, amounts]) if len(amounts) else allowed

    def of_usual(self, infos: Sequence[Any]) -> Flags | None:
        """[L, A] as `available` gives them, at once. It is None unless every info has the same keys
        and one mask of the usual form, and that mask leaves an action."""
        with suppress(AttributeError, TypeError, ValueError):
            keys = infos[0].keys()
            (key,) = filter(key_kind, keys)
            masks = np.array([info[key] for info in infos if info.keys() == keys])
            masks = masks.reshape(len(infos), self._actions.size)
            is_usual = masks.dtype == bool and self._sizes == self._actions.axes
            if is_usual and key_kind(key) == "mask" and not self._actions.amounts.size:
                self.seen = True
                return masks if np.logical_or.reduceat(masks, self._firsts, 1).all() else None
        return None

    def required(self, observation: Any, info: Any, own: Any = None) -> Flags:
        """The same, where an action must follow."""
        available = self.available(observation, info, own)
        if available is not self.everything and not available.any():
            raise DeadEnd(
                f"The action_mask at {reprlib.repr(observation)} leaves no action. A first state "
                "needs at least one entry that is not zero."
            )
        return available

    def _logits(self, mask: Any) -> Flags:
        if (
            not self._joint
            and getattr(mask, "size", 0) == self._actions.logits
            and mask.dtype != object
        ):
            return np.ravel(mask) != 0  # the usual form, which must be quick for many axes
        if (axes := self._axes(mask)) is not None:
            if not self._joint:
                return np.concatenate(axes)
            return reduce(np.logical_and.outer, axes).ravel()
        flat, total = _flags(mask), self._actions.choices.size
        if flat is not None and flat.size == total and self._joint:
            self.seen_joint = True
            return flat
        if flat is not None and flat.size == total and self._actions.is_finite:
            raise JointMask(
                f"The action_mask has an entry for each of the {total:,} combinations, and this "
                "policy chooses on each axis apart. Give one mask for each axis, of lengths "
                f"{self._sizes}, or train with the mask on combinations present from reset() on.",
                flat,
            )
        wanted = f"{total:,} entries"
        if len(self._sizes) > 1:
            each = f"one mask for each axis, of lengths {self._sizes}, as a tuple or end to end"
            wanted = f"{wanted}, or {each}" if self._joint else each
        if isinstance(space := self._actions.space, spaces.Dict):
            wanted += f", or a dict with the keys {list(space.spaces)}"
        raise EnvironmentFault(f"The action_mask is {reprlib.repr(mask)}. It needs {wanted}.")

    def _axes(self, mask: Any) -> list[Flags] | None:
        """The mask of each axis, or None if that is not what `mask` holds."""
        if not isinstance(mask, np.ndarray) or mask.dtype == object:
            if (axes := self._following(self._actions.space, mask)) is not None:
                return axes
            if (axes := self._listed(self._sizes, mask)) is not None:
                return axes
        flat = _flags(mask) if len(self._sizes) > 1 else None
        if flat is None or flat.size != sum(self._sizes):
            return None
        axes = self._split(flat)
        if flat.size == self._actions.choices.size and self._actions.is_finite:
            if not all(axis.any() for axis in axes):
                return None
            self.doubt = (
                f"An action_mask of {flat.size} entries is ambiguous for axes of sizes "
                f"{self._sizes}. It was read as one mask for each axis, joined end to end. Return "
                "a tuple of masks to confirm that, or use a Discrete space to mask combinations."
            )
        return axes

    def _following(self, space: Any, mask: Any) -> list[Flags] | None:
        """The masks of the axes, if `mask` has the structure of the Tuple or Dict `space`."""
        if not isinstance(space, spaces.Tuple | spaces.Dict):
            return None
        if isinstance(mask, Mapping):
            if not (isinstance(space, spaces.Dict) and mask.keys() <= space.spaces.keys()):
                return None
            mask = [mask.get(key) for key in space.spaces]  # a missing part allows everything
        if not _has_parts(mask, len(space.spaces)):
            return None
        axes = []
        for part, its_mask in zip(parts(space), mask, strict=True):
            sizes = Enumeration(spaces.Tuple(filter(is_choice, leaf_spaces(part)))).sizes
            if its_mask is None or not sizes:
                found: Any = [np.ones(size, bool) for size in sizes]
            elif (flat := _flags(its_mask)) is not None and flat.size == sum(sizes):
                found = np.split(flat, np.cumsum(sizes[:-1], dtype=int))
            elif not (found := self._following(part, its_mask) or self._listed(sizes, its_mask)):
                return None
            axes += found
        return axes

    def _listed(self, sizes: tuple[int, ...], mask: Any) -> list[Flags] | None:
        """The masks of the axes, if `mask` lists one for each. None stands for a whole axis."""
        if isinstance(mask, Mapping):
            if isinstance(space := self._actions.space, spaces.Dict):
                if mask.keys() & space.spaces.keys():
                    return None  # some names fit, so the order says nothing of the rest
                self.doubt = (
                    f"The action_mask has the keys {list(mask)}, and the actions have "
                    f"{list(space.spaces)}. They were matched in that order. Use the same names."
                )
            mask = tuple(mask.values())
        if not _has_parts(mask, len(sizes)):
            return None
        pairs = zip(mask, sizes, strict=True)
        axes: Any = [np.ones(size, bool) if part is None else _flags(part) for part, size in pairs]
        return axes if [axis is not None and len(axis) for axis in axes] == list(sizes) else None

    def _split(self, flat: Flags) -> list[Flags]:
        return np.split(flat, np.cumsum(self._sizes[:-1]))


def _has_parts(mask: Any, count: int) -> bool:
    """Whether `mask` is a sequence of that many masks, and not of single flags."""
    whole = isinstance(mask, tuple | list | np.ndarray) and len(mask) == count
    return whole and all(part is None or hasattr(part, "__len__") for part in mask)


def _flags(mask: Any) -> Flags | None:
    try:
        values = np.asarray(mask, dtype=float).ravel()
    except (TypeError, ValueError):
        return None
    return values != 0
