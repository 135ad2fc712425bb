"""Between Gymnasium's observations and actions and the indices and vectors used here."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from nbwpg_torch.errors import EnvironmentFault, InputError
from nbwpg_torch.mdp.limits import check_shape
from nbwpg_torch.mdp.model import Flags

_MOST_VALUES = 1_000_000
_MOST_FEATURES = 2_000
_ARGUMENTS = {
    "Discrete": ("n", "start"),
    "MultiDiscrete": ("nvec", "start"),
    "MultiBinary": ("n",),
    "Box": ("low", "high"),
}


class Enumeration:
    """Numbers the values of a Discrete, MultiDiscrete or MultiBinary space, or a Tuple of them."""

    def __init__(self, space: spaces.Space) -> None:
        self.space, self._digits = space, _digits(space)
        self.size = math.prod(size for _, size in self._digits)
        self._scalar = isinstance(space, spaces.Discrete)  # the usual case, met at every step
        if self.size > _MOST_VALUES and not self._scalar:
            raise InputError(
                f"{space} has {self.size:,} values and the limit is {_MOST_VALUES:,}. "
                "Present it as a Box."
            )

    def index(self, value: Any) -> int:
        if self._scalar and type(value) is int and 0 <= value - self._digits[0][0] < self.size:
            return value - self._digits[0][0]
        index = 0
        try:
            for digit, (start, size) in zip(_leaves(value), self._digits, strict=True):
                if not start <= digit < start + size or digit != int(digit):
                    raise ValueError
                index = index * size + int(digit) - start
        except (TypeError, ValueError):
            raise EnvironmentFault(f"The value {value!r} is not in {self.space}.") from None
        return index

    def value(self, index: int) -> Any:
        if self._scalar:
            return int(index) + self._digits[0][0]
        digits = []
        for start, size in reversed(self._digits):
            index, digit = divmod(index, size)
            digits.append(int(digit) + start)
        return _assemble(self.space, reversed(digits))

    def names(self) -> tuple[str, ...]:
        return tuple(str(_plain(self.value(index))) for index in range(self.size))


class Spaces:
    """An environment's two spaces. `states` and `actions` are None where they are real-valued."""

    def __init__(self, observation: spaces.Space, action: spaces.Space) -> None:
        self.observation, self.action = observation, action
        if not _is_finite(action) and not _is_real(action):
            raise InputError(
                f"The action space {action} is not supported. "
                "Use Discrete, MultiDiscrete or a Box of floats."
            )
        if not _is_finite(observation) and not isinstance(observation, spaces.Box):
            raise InputError(
                f"The observation space {observation} is not supported. Use Discrete, "
                "MultiDiscrete, a Tuple of those, or Box; gymnasium.wrappers.FlattenObservation "
                "turns most others into a Box."
            )
        self.states = Enumeration(observation) if _is_finite(observation) else None
        self.actions = Enumeration(action) if _is_finite(action) else None
        self.is_finite = self.states is not None and self.actions is not None
        self.observation_size = self.states.size if self.states else spaces.flatdim(observation)
        self.action_count = self.actions.size if self.actions else spaces.flatdim(action)
        if not self.is_finite and self.observation_size > _MOST_FEATURES:
            raise InputError(
                f"Observations of {self.observation_size:,} numbers are not supported; the limit "
                f"is {_MOST_FEATURES:,}. Reduce them to features first."
            )
        if self.is_finite:
            check_shape(self.observation_size, self.action_count)
        self._everything = np.ones(self.action_count, bool)
        if isinstance(action, spaces.Box):
            # A policy acts in [-1, 1] on every bounded axis, whatever the action's unit.
            bounded = action.bounded_below & action.bounded_above
            low, high = np.where(bounded, action.low, -1.0), np.where(bounded, action.high, 1.0)
            self._centre, self._radius = (high + low) / 2, (high - low) / 2

    def encode(self, observation: Any, info: dict[str, Any]) -> tuple[Any, Flags]:
        """A state's index, or else a vector; and [A] the actions that `info` leaves available."""
        return self._observe(observation), self._available(observation, info)

    def decode(self, action: Any) -> Any:
        if self.actions:
            return self.actions.value(action)
        box: Any = self.action
        scaled = self._centre + self._radius * action.reshape(box.shape)
        return np.minimum(np.maximum(scaled, box.low), box.high).astype(box.dtype)

    def description(self) -> list[dict[str, Any]]:
        """Both spaces as plain values, for a checkpoint."""
        return [describe(self.observation), describe(self.action)]

    def _observe(self, observation: Any) -> Any:
        if self.states:
            index = self.states.index(observation)
            return index if self.is_finite else np.eye(1, self.states.size, index)[0]
        vector = np.array(observation, dtype=float).ravel()
        if vector.size != self.observation_size or not np.isfinite(vector).all():
            raise EnvironmentFault(
                f"The observation {observation!r} must be {self.observation_size} finite numbers."
            )
        return vector

    def _available(self, observation: Any, info: dict[str, Any]) -> Flags:
        if not self.actions or info.get("action_mask") is None:
            return self._everything
        mask = np.asarray(info["action_mask"]) != 0
        if mask.shape != self._everything.shape or not mask.any():
            raise EnvironmentFault(
                f"The action_mask at {observation!r} is {info['action_mask']!r}. It needs "
                f"{self.action_count} entries, at least one of them not zero."
            )
        return mask


def describe(space: Any) -> dict[str, Any]:
    """A supported space as plain values, which `rebuild` turns back into one."""
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "spaces": [describe(part) for part in space.spaces]}
    kind = next(kind for kind in _ARGUMENTS if isinstance(space, getattr(spaces, kind)))
    values = {name: np.asarray(getattr(space, name)).tolist() for name in _ARGUMENTS[kind]}
    return {"kind": kind, **values} | ({"dtype": str(space.dtype)} if kind == "Box" else {})


def rebuild(description: dict[str, Any]) -> spaces.Space:
    kind = description["kind"]
    if kind == "Tuple":
        return spaces.Tuple([rebuild(part) for part in description["spaces"]])
    if kind == "Box":
        low, high = (np.array(description[name], description["dtype"]) for name in ("low", "high"))
        return spaces.Box(low, high, dtype=description["dtype"])
    return getattr(spaces, kind)(**{name: description[name] for name in _ARGUMENTS[kind]})


def _is_real(space: spaces.Space) -> bool:
    return isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)


def _is_finite(space: spaces.Space) -> bool:
    if isinstance(space, spaces.Tuple):
        return all(map(_is_finite, space.spaces))
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)


def _digits(space: Any) -> list[tuple[int, int]]:
    """The first value and the number of values of each component."""
    if isinstance(space, spaces.Tuple):
        return [digit for part in space.spaces for digit in _digits(part)]
    if isinstance(space, spaces.MultiBinary):
        return [(0, 2)] * math.prod(space.shape)
    sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return list(zip(np.ravel(space.start).tolist(), np.ravel(sizes).tolist(), strict=True))


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [leaf for part in value for leaf in _leaves(part)]
    return value.ravel().tolist() if isinstance(value, np.ndarray) else [value]


def _assemble(space: Any, digits: Any) -> Any:
    if isinstance(space, spaces.Discrete):
        return next(digits)
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, digits) for part in space.spaces)
    flat = [next(digits) for _ in range(math.prod(space.shape))]
    return np.array(flat, space.dtype).reshape(space.shape)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist())
    return tuple(map(_plain, value)) if isinstance(value, tuple) else value
