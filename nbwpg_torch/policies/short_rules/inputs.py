"""What a short rule may look at: the observation's numbers, by name."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.enumeration import component_names, leaf_code
from nbwpg_torch.envs.spaces.names import Labels
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.components import components
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.mdp.names import Names
from nbwpg_torch.policies.networks.rows import as_rows, with_largest
from nbwpg_torch.policies.short_rules.writing import Reading

_MOST_NAMES = 200


class Inputs(NamedTuple):
    reading: Reading
    values: Callable[[Any], Floats]  # from a batch's encoded observations to [N, inputs]
    summed: int  # how many of them, from the first on, may be added up


def inputs_of(problem: Problem, labels: Labels) -> Inputs:
    spaces = problem.spaces
    if spaces.layout:
        return _of_rows(problem, labels)
    names = problem.names()[0] if problem.is_model else ()
    if names and names != tuple(map(str, range(len(names)))):
        return _of_names(problem, names)

    def values(seen: Any) -> Floats:
        if spaces.view.inputs == "numbers":
            return seen
        assert spaces.states
        digits = spaces.states.digits(seen if spaces.is_finite else seen.argmax(-1))
        return digits + np.array(spaces.states.starts, float)

    code = component_names(spaces.observation, "observation")
    return Inputs(Reading(_distinct(labels.inputs), code), values, len(code))


def _of_names(problem: Problem, names: tuple[str, ...]) -> Inputs:
    """A model's rule gets a state's name."""
    spaces, found = problem.spaces, components(names)
    numbers = Names(names).numbers
    if None not in numbers and len(set(numbers)) == len(names):
        table, labels, preamble = np.array(numbers, float)[:, None], ["state"], ""
        code, summed = ["observation"], 1
    elif found and not any(found.levels):
        table = found.values
        labels = [own or f"state[{k}]" for k, own in enumerate(found.labels)]
        code = [f"STATES[str(observation)][{k}]" for k in range(len(labels))]
        summed = len(code)
        preamble = f"\nSTATES = {dict(zip(names, table.tolist(), strict=True))!r}\n"
    elif len(names) <= _MOST_NAMES:
        table, labels, preamble = (
            1 - np.eye(len(names)),
            [f"state is not {name}" for name in names],
            "",
        )
        code, summed = [f"{name!r} not in (observation, str(observation))" for name in names], 0
    else:
        raise InputError("These states are only names, too many for a short rule. Export a table.")

    def values(seen: Any) -> Floats:
        if spaces.view.inputs == "numbers":
            return seen
        return table[seen if spaces.is_finite else seen.argmax(-1)]

    return Inputs(Reading(_distinct(labels), code, preamble, are_flags=not summed), values, summed)


def _of_rows(problem: Problem, labels: Labels) -> Inputs:
    """One row's numbers, and the largest of each over all the rows."""
    layout, parts = problem.spaces.layout, leaf_code(problem.spaces.observation, "observation")
    assert layout
    rows = (
        f"np.size({parts[layout.by_row.index(True)]}) // {layout.widths[layout.by_row.index(True)]}"
    )
    columns = [
        (f"np.reshape({part}, (-1, {width}))", k, by_row)
        for part, width, by_row in zip(parts, layout.widths, layout.by_row, strict=True)
        for k in range(width)
    ]
    own = layout.own_columns
    code = [f"{table}[{'row' if by_row else 0}, {k}]" for table, k, by_row in columns]
    code += [f"{columns[k][0]}[:, {columns[k][1]}].max()" for k in own]
    names = [*labels.inputs, *(f"the largest {labels.inputs[k]}" for k in own)]

    def values(seen: Floats) -> Floats:
        return with_largest(as_rows(torch.from_numpy(seen), layout), layout).flatten(0, 1).numpy()

    return Inputs(Reading(_distinct(names), code, rows=rows), values, len(columns))


def _distinct(labels: list[str]) -> list[str]:
    counts = Counter(labels)
    return [f"{x} ({k})" if counts[x] > 1 else x for k, x in enumerate(labels)]
