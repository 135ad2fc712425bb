"""Gymnasium spaces as plain values, so that a checkpoint holds no pickle."""

from typing import Any

import numpy as np
from gymnasium import spaces

_ARGUMENTS = {
    "Discrete": ("n", "start"),
    "MultiDiscrete": ("nvec", "start"),
    "MultiBinary": ("n",),
    "Box": ("low", "high"),
}


def describe(space: Any) -> dict[str, Any]:
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "spaces": [describe(part) for part in space.spaces]}
    if isinstance(space, spaces.Dict):
        return {"kind": "Dict", "spaces": [[k, describe(part)] for k, part in space.spaces.items()]}
    kind = next(kind for kind in _ARGUMENTS if isinstance(space, getattr(spaces, kind)))
    values = {name: np.asarray(getattr(space, name)).tolist() for name in _ARGUMENTS[kind]}
    if kind == "Box" or (kind != "MultiBinary" and space.dtype != np.int64):
        values["dtype"] = str(space.dtype)
    return {"kind": kind, **values}


def rebuild(description: dict[str, Any]) -> spaces.Space:
    values = dict(description)
    kind = values.pop("kind")
    if kind == "Tuple":
        return spaces.Tuple([rebuild(part) for part in values["spaces"]])
    if kind == "Dict":
        return spaces.Dict([(key, rebuild(part)) for key, part in values["spaces"]])
    if kind == "Box":
        values |= {name: np.array(values[name], values["dtype"]) for name in _ARGUMENTS[kind]}
    return getattr(spaces, kind)(**values)


def is_described_by(space: Any, description: dict[str, Any]) -> bool:
    """Whether it holds the same values. The integer type of a finite space makes no difference."""
    now = describe(space)
    return now == description or _untyped(now) == _untyped(description)


def _untyped(description: Any) -> Any:
    if isinstance(description, list):
        return [_untyped(part) for part in description]
    if not isinstance(description, dict) or description["kind"] == "Box":
        return description
    return {key: _untyped(value) for key, value in description.items() if key != "dtype"}
