"""The keyword arguments of a rule: which it has, and their values as text."""

import ast
import inspect
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.errors import InputError

Values = Mapping[str, Any]


class Keywords(NamedTuple):
    wants_info: bool = False
    defaults: Mapping[str, Any] = {}
    required: tuple[str, ...] = ()
    takes_any: bool = False

    @classmethod
    def of(cls, function: Callable[..., Any], given: Collection[str] = ()) -> "Keywords":
        """The second parameter is the info if it is called that, or is required and not `given`."""
        try:
            rest = list(inspect.signature(function).parameters.values())[1:]
        except (TypeError, ValueError):  # some built-in functions have no signature
            return cls()
        wants_info = any(
            p.kind <= p.POSITIONAL_OR_KEYWORD
            and (p.name == "info" or (p.default is p.empty and p.name not in given))
            for p in rest[:1]
        )
        named = [
            p for p in rest[wants_info:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        ]
        return cls(
            wants_info,
            (function.keywords if isinstance(function, partial) else {})  # **keywords hides these
            | {p.name: p.default for p in named if p.default is not p.empty},
            tuple(p.name for p in named if p.default is p.empty),
            any(p.kind is p.VAR_KEYWORD for p in rest),
        )

    @property
    def listing(self) -> str:
        """A sentence that names them."""
        names = ", ".join([*self.required, *self.defaults])
        return f"Its keywords are {names}." if names else "It has no keyword arguments."

    def check(self, names: Collection[str], rule: str) -> None:
        """Refuse a keyword that the rule lacks."""
        for name in names if not self.takes_any else ():
            if name not in self.defaults and name not in self.required:
                raise InputError(f"The rule {rule} has no keyword {name!r}. {self.listing}")


def parse_values(text: str, rule: str) -> dict[str, Any]:
    """From `level=17,cap=6`. Each is a Python literal or a plain word, and a list is an array."""
    try:
        call: Any = ast.parse(f"rule({text})", mode="eval").body
        values = {
            each.arg: each.value.id
            if isinstance(each.value, ast.Name)
            else ast.literal_eval(each.value)
            for each in call.keywords
        }
        if call.args or None in values or len(values) < len(call.keywords):
            raise ValueError
        return as_arguments(values)
    except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"Cannot read the values in {rule}. Write them as in shop.py:today:level=17,cap=6."
        ) from None


def as_arguments(values: Values) -> dict[str, Any]:
    """With lists as arrays that cannot be changed, since every call of the rule shares them."""
    arrays = {name: np.array(x) for name, x in values.items() if isinstance(x, list)}
    for array in arrays.values():
        array.flags.writeable = False
    return dict(values) | arrays


def as_text(values: Values, separator: str = ", ") -> str:
    """As they would be written in a call."""
    return separator.join(f"{name}={_literal(x, separator)}" for name, x in values.items())


def _literal(value: Any, separator: str) -> str:
    if isinstance(value, list | np.ndarray) and np.ndim(value):
        return f"[{separator.join(_literal(each, separator) for each in value)}]"
    return repr(value.item() if isinstance(value, np.generic | np.ndarray) else value)
