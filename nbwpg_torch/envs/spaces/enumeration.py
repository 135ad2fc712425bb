"""Numbering the values of a finite Gymnasium space."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Floats, Integers


class Enumeration:
    """A value is a row of digits, one for each component. Its index reads them as one number."""

    def __init__(self, space: spaces.Space) -> None:
        self.space, self._digits = space, _digits(space)
        self.starts = tuple(start for start, _ in self._digits)
        self.sizes = tuple(size for _, size in self._digits)
        self.size: int = math.prod(self.sizes)
        self._scalar = isinstance(space, spaces.Discrete)  # the usual case gets a quicker path

    def index(self, value: Any) -> int:
        if self._scalar and type(value) is int and 0 <= value - self.starts[0] < self.size:
            return value - self.starts[0]
        index = 0
        try:
            for digit, (start, size) in zip(leaves(self.space, value), self._digits, strict=True):
                if not start <= digit < start + size or digit != int(digit):
                    raise ValueError
                index = index * size + int(digit) - start
        except (LookupError, TypeError, ValueError):
            raise EnvironmentFault(
                f"The value {brief(value)} is not in {brief(self.space)}."
            ) from None
        return index

    def value(self, index: int) -> Any:
        return self.values(self.digits(np.array([index])))[0]

    def digits(self, indices: Integers) -> Integers:
        """[N, components], each counted from 0."""
        digits = np.empty((len(indices), len(self.sizes)), np.int64)
        for axis in reversed(range(len(self.sizes))):
            indices, digits[:, axis] = np.divmod(indices, self.sizes[axis])
        return digits

    def values(self, digits: Integers) -> Any:
        """The N values of the space that have these digits."""
        numbers, space = digits + self.starts, self.space
        if self._scalar:
            return numbers[:, 0].astype(space.dtype)
        if isinstance(space, spaces.Tuple | spaces.Dict):
            return [assemble(space, iter(row)) for row in numbers.tolist()]
        return numbers.astype(space.dtype).reshape(-1, *(space.shape or ()))

    def names(self) -> tuple[str, ...]:
        return tuple(
            str(plain_value(value)) for value in self.values(self.digits(np.arange(self.size)))
        )


def brief(value: Any) -> str:
    """On one short line, since a value or a space may have thousands of rows."""
    return textwrap.shorten(repr(value), 200, placeholder=" ...")


def is_finite(space: spaces.Space) -> bool:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return bool(parts(space)) and all(map(is_finite, parts(space)))
    return isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary)


def parts(space: Any) -> list[spaces.Space]:
    """The spaces directly inside a Tuple or a Dict."""
    return list(space.spaces.values() if isinstance(space, spaces.Dict) else space.spaces)


def leaf_spaces(space: spaces.Space) -> list[Any]:
    """The innermost spaces, in order."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return [leaf for part in parts(space) for leaf in leaf_spaces(part)]
    return [space]


def extent(space: spaces.Space) -> Floats:
    """[2, components] the least and the most of each number in a value of `space`."""
    bounds: list[tuple[float, float]] = []
    for leaf in leaf_spaces(space):
        if isinstance(leaf, spaces.Box):
            bounds += zip(leaf.low.flat, leaf.high.flat, strict=True)
        else:
            bounds += [(start, start + size - 1) for start, size in _digits(leaf)]
    return np.array(bounds, float).T


def component_names(space: Any, name: str) -> list[str]:
    """How Python would pick each number out of a value of `space` that is called `name`."""
    pairs = zip(leaf_code(space, name), leaf_spaces(space), strict=True)
    return [
        code + "".join(f"[{k}]" for k in place)
        for code, leaf in pairs
        for place in np.ndindex(leaf.shape)
    ]


def leaf_code(space: Any, name: str) -> list[str]:
    """The same for each of the innermost spaces."""
    if not isinstance(space, spaces.Tuple | spaces.Dict):
        return [name]
    keys = space.spaces if isinstance(space, spaces.Dict) else range(len(space.spaces))
    pairs = zip(keys, parts(space), strict=True)
    return [each for key, part in pairs for each in leaf_code(part, f"{name}[{key!r}]")]


def leaves(space: Any, value: Any) -> list[Any]:
    """Every number in `value`, in the order of the space."""
    if isinstance(space, spaces.Dict):
        value = [value[key] for key in space.spaces]
    elif not isinstance(space, spaces.Tuple):
        return [value] if type(value) is int else np.ravel(value).tolist()
    return [leaf for pair in zip(parts(space), value, strict=True) for leaf in leaves(*pair)]


def _digits(space: Any) -> list[tuple[int, int]]:
    """The first value and the number of values of each component."""
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return [digit for part in parts(space) for digit in _digits(part)]
    if isinstance(space, spaces.MultiBinary):
        return [(0, 2)] * math.prod(space.shape)
    if isinstance(space, spaces.Box):
        bounds = zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True)
        return [(int(low), high - low + 1) for low, high in bounds]
    sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
    return list(zip(np.ravel(space.start).tolist(), np.ravel(sizes).tolist(), strict=True))


def assemble(space: Any, numbers: Iterator[Any]) -> Any:
    """The value of `space` that holds the next `numbers`. It undoes `leaves`."""
    if isinstance(space, spaces.Discrete):
        return space.dtype.type(next(numbers))
    if isinstance(space, spaces.Tuple):
        return tuple(assemble(part, numbers) for part in space.spaces)
    if isinstance(space, spaces.Dict):
        return {key: assemble(part, numbers) for key, part in space.spaces.items()}
    flat = [next(numbers) for _ in range(math.prod(space.shape))]
    return np.array(flat, space.dtype).reshape(space.shape)


def plain_value(value: Any) -> Any:
    """A value of a space in Python's own types, which print plainly."""
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist())
    if isinstance(value, dict):
        return {key: plain_value(part) for key, part in value.items()}
    return tuple(map(plain_value, value)) if isinstance(value, tuple) else int(value)
