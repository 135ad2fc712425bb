"""A rule that lists an action for each state, in a file such as `nbwpg export` writes."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces as gym

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.enumeration import assemble, extent, leaf_spaces, leaves, parts
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.cells import readings, unescape_cell
from nbwpg_torch.mdp.files.columns import Column, Table, numbers_in
from nbwpg_torch.mdp.files.grid import Number
from nbwpg_torch.mdp.files.reader import reading
from nbwpg_torch.mdp.files.rule import read_rule
from nbwpg_torch.mdp.files.spelling import gist
from nbwpg_torch.mdp.files.values import value_in
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.mdp.names import Names
from nbwpg_torch.policies.function import FunctionPolicy

_SEVERAL = re.compile(r"[\[{=]|\w\(|\(.*,\s*\)")  # (5) alone is an accountant's minus 5
_FLAGS = {"true": "1", "false": "0"}


def listed_policy(path: Path, problem: Problem, name: str) -> FunctionPolicy:
    spaces, labels = problem.spaces, problem.labels()
    with reading(path):
        if problem.is_model:
            (states,), (actions,), _ = read_rule(path)
            lines = states.lines
            keys, choices = map(_as_names, (states, actions), problem.names())
        else:
            inputs, outputs = ([], []) if spaces.layout else labels[:2]
            *columns, separator = read_rule(path, inputs, outputs, exact=True)
            lines = columns[0][0].lines
            keys, choices = _as_numbers(columns, separator, problem)
        table: dict[Any, Any] = {}
        for line, key, choice in zip(lines, keys, choices, strict=True):
            if table.setdefault(key, choice) != choice:
                raise InputError(f"Line {line} gives its state a second action.")

    def act(observation: Any) -> Any:
        if problem.is_model:
            key = getattr(observation, "text", observation)
        else:
            key = _key(leaves(spaces.observation, observation))
        if key not in table:
            raise LookupError(f"{path} has no row for that state")
        if problem.is_model:
            return table[key]
        rounded = assemble(spaces.action, iter(table[key]))
        # A number that the space would round must be refused, and not played.
        exact = np.allclose(leaves(spaces.action, rounded), table[key], 1e-6, 0)
        return rounded if exact else table[key]

    return FunctionPolicy(act, problem, name, str(path))


def _as_names(column: Column, texts: tuple[str, ...]) -> list[str]:
    """[rows] the model's own spellings. A spreadsheet may have changed 01 to 1, or 0.5 to 0,50."""
    names, alike = Names(texts), dict[str, list[str]]()
    for text in texts:
        alike.setdefault(gist(text), []).append(text)

    def spelled(cell: str) -> str:
        if names.find(cell) is not None:
            return cell
        numbers = [x for x in readings(cell) if x is not None]
        found = {texts[k] for k in map(names.numbered, numbers) if k is not None}
        found = found or {
            x for x in alike.get(gist(cell), ()) if not (numbers and names.has_numbers)
        }
        return found.pop() if len(found) == 1 else cell

    cells = [spelled(unescape_cell(cell)) for cell in column.cells]
    return [cells[code] for code in column.codes]


def _as_numbers(columns: list[list[Column]], separator: str, problem: Problem) -> Any:
    """[rows] the states' keys, and the actions' numbers. One decimal mark serves all the cells."""
    spaces = problem.spaces.observation, problem.spaces.action
    words = dict(_FLAGS), dict(_FLAGS)
    first = int(extent(spaces[1])[0, 0]) if problem.labels().choices else 0
    for number, choice in enumerate(problem.labels().choices or (), first):
        words[1].update({gist(choice): str(number)} if readings(choice) == (None, None) else {})
    singles: dict[str, Column] = {}
    possible: dict[str, Callable[[Floats], Any]] = {}
    titles: list[list[str]] = [[], []]
    for side, what in enumerate(("state", "action")):
        for k, column in enumerate(_components(columns[side], spaces[side], words[side])):
            titles[side].append(title := what + f"'s number {k + 1}" * bool(k))
            singles[title], possible[title] = column, _holds(spaces[side], k)
    found = numbers_in(Table(singles, separator, [], []), singles, lambda k, x: possible[k](x))
    for title, numbers in found.items():
        if (endless := np.isinf(numbers)).any():
            raise singles[title].fault(
                singles[title].codes[endless][0], f"the {title} is infinite."
            )
    states, actions = (np.transpose([found[title] for title in each]).tolist() for each in titles)
    return [_key(state) for state in states], actions


def _components(columns: list[Column], space: Any, words: dict[str, str]) -> list[Column]:
    """A column of cells for each number in a value of `space`."""
    count = extent(space).shape[1]
    if len(columns) > 1:
        return [_components([column], gym.Discrete(1), words)[0] for column in columns]
    (column,), rows = columns, []
    for code, cell in enumerate(map(unescape_cell, column.cells)):
        if count == 1 and not _SEVERAL.search(cell):
            rows.append([words.get(gist(cell), cell)])
            continue
        try:
            rows.append([Number(x).exact for x in _in_order(space, value_in(cell))])
        except ValueError as error:
            need = (
                str(error) if type(error) is _KeysNeeded else f"{count} number{'s' * (count > 1)}"
            )
            raise column.fault(code, f"{shown(cell)} must hold {need}, for {space}.") from None
    return [replace(column, cells=list(cells)) for cells in zip(*rows, strict=True)]


class _KeysNeeded(ValueError):
    """Gymnasium sorts a Dict's keys, so the order of bare numbers says nothing."""


def _in_order(space: Any, value: Any) -> list[float]:
    """The numbers of `value`, in the order of the space."""
    if isinstance(space, gym.Dict):
        keys = list(map(str, space.spaces))
        if len(keys) == 1 and not isinstance(value, dict):
            value = {keys[0]: value}
        if not isinstance(value, dict) or value.keys() != set(keys):
            raise _KeysNeeded("{" + ", ".join(f"{key!r}: ..." for key in keys) + "}")
        return [
            x
            for key, part in zip(keys, parts(space), strict=True)
            for x in _in_order(part, value[key])
        ]
    if isinstance(space, gym.Tuple) and isinstance(value, list) and len(value) == len(space):
        return [x for pair in zip(space, value, strict=True) for x in _in_order(*pair)]
    numbers = _flat(value)
    if len(numbers) != extent(space).shape[1] or not np.isfinite(numbers).all():
        raise ValueError
    return numbers


def _flat(value: Any) -> list[float]:
    if isinstance(value, dict):
        raise ValueError
    return [x for part in value for x in _flat(part)] if isinstance(value, list) else [value]


def _holds(space: Any, component: int) -> Callable[[Floats], Any]:
    """Which numbers that component of the space could hold."""
    low, high = extent(space)[:, component]
    kinds = [leaf.dtype.kind for leaf in leaf_spaces(space) for _ in np.ndindex(leaf.shape)]
    return lambda x: (low <= x) & (x <= high) & (kinds[component] == "f" or x % 1 == 0)


def _key(numbers: list[Any]) -> tuple[float, ...]:
    """Real numbers are compared as float32, since 0.1 in a file is not quite a float32's 0.1."""
    return tuple(x if x % 1 == 0 else float(np.float32(x)) for x in numbers)
