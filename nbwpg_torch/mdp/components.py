"""The parts of states that are named as tuples, such as (3, 'up') or Shelf(stock=3, due=0)."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nbwpg_torch.mdp.checks import Floats, Integers

_TUPLE = re.compile(r"\w*\(.*\)|\{.*\}")
_BRACKETS = re.compile(r"\w*\(|,?\)|[{}]")
_LABEL = re.compile(r"\s*'?(\w+)'?\s*[=:]")


class Components(NamedTuple):
    labels: list[str | None]  # [D] as the names give them
    values: Floats  # [S, D]
    levels: list[list[str] | None]  # [D] of a part that is text, which its values then number


def components(names: Sequence[str]) -> Components | None:
    """None unless every name is a tuple, and all have the same length."""
    if not all(map(_TUPLE.fullmatch, names)) or len({name.count(",") for name in names}) > 1:
        return None
    cells = _BRACKETS.sub("", ",".join(names)).split(",")
    width, extra = divmod(len(cells), len(names))
    if extra:
        return None
    labels, values, levels = zip(*(_column(cells[k::width]) for k in range(width)), strict=True)
    return Components(list(labels), np.transpose(values), list(levels))


def place_values(sizes: Sequence[int]) -> Integers:
    """What each component is worth, when together they are read as the digits of one number."""
    return np.append(np.cumprod(sizes[:0:-1])[::-1], 1).astype(np.int64)


def _column(cells: list[str]) -> tuple[str | None, list[float], list[str] | None]:
    label, distinct = _LABEL.match(cells[0]), list(dict.fromkeys(cells))
    texts = [re.split("[=:]", cell)[-1].strip() if label else cell.strip() for cell in distinct]
    try:
        numbers, levels = np.array(texts, float), None
    except ValueError:
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        numbers, levels = np.arange(len(texts), dtype=float), [text.strip("'") for text in texts]
    value = dict(zip(distinct, numbers.tolist(), strict=True))
    return label[1] if label else None, list(map(value.__getitem__, cells)), levels
