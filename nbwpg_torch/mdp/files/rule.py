"""A rule as a table of states and their actions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files.columns import Column
from nbwpg_torch.mdp.files.header import Schema, title_key
from nbwpg_torch.mdp.files.reader import read_columns


def read_rule(
    path: Path, inputs: Sequence[str] = (), outputs: Sequence[str] = (), exact: bool = False
) -> tuple[list[Column], list[Column], str]:
    """The columns of the states and of the actions, and the separator. Call it within `reading`.

    In place of `state` or `action`, it may have a column for each of the `inputs` or `outputs`.
    Rows with no action are left out.
    """
    choices = [
        (tuple(states), tuple(actions))
        for actions in (["action"], outputs)
        for states in (["state"], inputs)
        if states
        and actions
        and len(set(map(title_key, [*states, *actions]))) == len([*states, *actions])
    ]
    schemas = [
        Schema((*x, *y, "next_state"), optional=("next_state",), exact=exact) for x, y in choices
    ]
    table = read_columns(path, *schemas)
    # A title such as `to` or `next` may only label a number in an exported policy.
    if (third := table.columns.get("next_state")) and title_key(third.title) == "nextstate":
        raise InputError("It has next states, so it is a model. A rule has state,action.")
    states, actions = next(
        [[table.columns[name] for name in names] for names in choice]
        for choice in choices
        if table.columns.keys() >= {*choice[0], *choice[1]}
    )
    kept = np.any([np.array(column.texts()) != "" for column in actions], 0)
    if not kept.any():
        raise InputError("No row has an action.")
    return [_only(x, kept) for x in states], [_only(x, kept) for x in actions], table.separator


def _only(column: Column, rows: np.ndarray) -> Column:
    used, codes = np.unique(column.codes[rows], return_inverse=True)
    cells = [column.cells[code] for code in used]
    return replace(column, cells=cells, codes=codes, lines=column.lines[rows])
