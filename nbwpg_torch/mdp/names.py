"""Between the names of a model's states or actions, which are text, and the values that they spell.

A user who called a state 3 means that state by 3, and never the fourth one.
"""

import ast
import numbers
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np


class Names:
    def __init__(self, texts: Sequence[str]) -> None:
        self.texts, self._index = texts, {text: k for k, text in enumerate(texts)}

    @cached_property
    def numbers(self) -> list[float | None]:
        """The number that each name spells, if it spells one."""
        return [_number(text) for text in self.texts]

    @cached_property
    def has_numbers(self) -> bool:
        return any(number is not None for number in self.numbers)

    @cached_property
    def are_positions(self) -> bool:
        """Whether they are 0, 1, 2 and so on, in that order."""
        return self.numbers == list(range(len(self.texts)))

    def find(self, given: Any) -> int | None:
        """The position of a name, or of its value. Only words leave an integer free to be one."""
        if hasattr(given, "tolist"):  # an array or a tensor
            flat = np.ravel(given.tolist()).tolist()
            given = flat[0] if len(flat) == 1 else tuple(flat)
        if (text := getattr(given, "text", None) or name_of(given)) in self._index:
            return self._index[text]
        if not isinstance(given, numbers.Real):
            return None
        if self.has_numbers:
            return self.numbered(float(given))
        return int(given) if given in range(len(self.texts)) else None  # type: ignore[call-overload]

    def numbered(self, number: float) -> int | None:
        """The position of the one name that spells this number."""
        return self._by_number.get(number)

    def value(self, index: int) -> Any:
        """The number or the tuple that a name spells, or else its text."""
        text = self.texts[index]
        if (value := self._values.get(text)) is None:
            value = self._values[text] = _literal(text)
        if type(value) not in _KINDS:
            return text
        named = _KINDS[type(value)](value)
        named.text = text
        return named

    @cached_property
    def _values(self) -> dict[str, Any]:
        return {}  # filled as they are needed, since a model may have a million states

    @cached_property
    def _by_number(self) -> dict[float | None, int | None]:
        found: dict[float | None, int | None] = {}
        for index, number in enumerate(self.numbers):
            found[number] = None if number in found else index
        return found


class Named:
    """A value that also equals its name, so that `stock == 0` and `stock == "0"` both hold.

    A dict or a set can find it by only one of the two. It notes whether one has missed it.
    """

    text: str
    by_text = was_sought = was_found = False

    def __eq__(self, other: object) -> Any:
        same = other == self.text if isinstance(other, str) else super().__eq__(other)
        self.was_found |= same is True and self.was_sought
        return same

    def __ne__(self, other: object) -> Any:
        return other != self.text if isinstance(other, str) else super().__ne__(other)

    def __hash__(self) -> int:
        self.was_sought = True
        return hash(self.text) if self.by_text else super().__hash__()


class NamedInteger(Named, int): ...


class NamedFloat(Named, float): ...


class NamedParts(Named, tuple): ...


_KINDS: dict[type, Any] = {int: NamedInteger, float: NamedFloat, tuple: NamedParts}


def name_of(value: Any) -> str:
    """As it prints, but for NumPy's spelling of numbers inside a tuple."""
    text = str(value)
    return str(_plain(value)) if "np." in text else text


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _number(text: str) -> float | None:
    with suppress(ValueError):
        if "_" not in text and np.isfinite(number := float(text)):
            return number
    return None


def _literal(text: str) -> Any:
    if (number := _number(text)) is not None:
        return int(text) if text.lstrip("+-").isdigit() else number
    with suppress(ValueError, TypeError, SyntaxError, MemoryError, RecursionError):
        return ast.literal_eval(text) if text.startswith("(") else text
    return text
