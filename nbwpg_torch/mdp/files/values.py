"""A cell that holds several numbers, such as (3, 1), [0.5 2.] or {'stock': 3, 'age': 1}."""

from __future__ import annotations

import ast
import re
from typing import Any

_BARE_GAP = re.compile(r"(?<=[\d.\])])\s+(?=[-+\d\[(.])")  # as NumPy prints an array


def value_in(cell: str) -> Any:
    """Numbers, in lists and dicts. Nothing is run. It raises ValueError if that is not the cell."""
    # Semicolons separate the parts where the comma is the decimal mark.
    text = cell.replace(",", ".").replace(";", ",") if ";" in cell else cell
    text = _BARE_GAP.sub(", ", text.translate({0x2212: "-", 0x2018: "'", 0x2019: "'"}))
    try:
        return _value(ast.parse(f"cell({text})", mode="eval").body)
    except (SyntaxError, TypeError, AttributeError, IndexError, MemoryError, RecursionError):
        raise ValueError from None


def _value(node: Any) -> Any:
    if isinstance(node, ast.Call):  # array([1, 2], dtype=int64), or Shelf(stock=3, age=1)
        if not node.args:
            return _keyed([(each.arg, each.value) for each in node.keywords])
        if getattr(node.func, "id", "") == "OrderedDict" and isinstance(node.args[0], ast.List):
            pairs: Any = node.args[0].elts
            return _keyed([(_key(pair.elts[0]), pair.elts[1]) for pair in pairs])
        if any(each.arg not in ("dtype", "shape") for each in node.keywords):
            raise ValueError
        return _value(node.args[0]) if len(node.args) == 1 else list(map(_value, node.args))
    if isinstance(node, ast.Dict):
        return _keyed(list(zip(map(_key, node.keys), node.values, strict=True)))
    if isinstance(node, ast.Tuple | ast.List):
        return list(map(_value, node.elts))
    if isinstance(node, ast.Name) and node.id.lower() in ("true", "false"):
        return float(node.id.lower() == "true")
    return float(ast.literal_eval(node))


def _key(node: Any) -> str:
    return node.id if isinstance(node, ast.Name) else str(ast.literal_eval(node))


def _keyed(pairs: list[tuple[Any, Any]]) -> dict[str, Any]:
    if len(found := {key: _value(part) for key, part in pairs}) < len(pairs):
        raise ValueError
    return found
