"""A rule that lists an action for each state, in a file such as `nbwpg export` writes."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.enumeration import assemble, extent, leaves
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.mdp.files.cells import readings
from nbwpg_torch.mdp.files.rule import read_rule
from nbwpg_torch.policies.function import FunctionPolicy

_QUOTED, _NUMBER = re.compile(r"'[^']*'|\"[^\"]*\""), re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def listed_policy(path: Path, problem: Problem, name: str) -> FunctionPolicy:
    """From a table with the columns state and action."""
    spaces = problem.spaces
    table: dict[Any, Any] = {}
    for line, state, action in read_rule(path):
        with blaming(f"Cannot read line {line} of {path}"):
            key = state if problem.is_model else _numbers(state, spaces.observation)
            choice = action if problem.is_model else _numbers(action, spaces.action)
        if table.setdefault(key, choice) != choice:
            raise InputError(f"Line {line} of {path} gives the state {state!r} a second action.")

    def act(observation: Any) -> Any:
        key = (
            str(observation) if problem.is_model else tuple(leaves(spaces.observation, observation))
        )
        if key not in table:
            raise LookupError(f"{path} has no row for that state")
        if problem.is_model:
            return table[key]
        rounded = assemble(spaces.action, iter(table[key]))
        # A number that the space would round must be refused, and not played.
        return rounded if np.allclose(leaves(spaces.action, rounded), table[key]) else table[key]

    return FunctionPolicy(act, problem, name)


def _numbers(cell: str, space: Any) -> tuple[float, ...]:
    """The components of a value, whether it is written as a number, a tuple or a dict."""
    count = extent(space).shape[1]
    numbers = [x for x in readings(cell) if x is not None][:1]
    if cell.startswith(("(", "[", "{")):
        numbers = list(map(float, _NUMBER.findall(_QUOTED.sub("", cell))))
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"{cell!r} must hold {count} number{'s' * (count > 1)}, for {space}")
    return tuple(numbers)
