"""A rule as a table of states and their actions."""

from __future__ import annotations

from pathlib import Path

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files.header import NAME_COLUMNS, Schema, title_key
from nbwpg_torch.mdp.files.reader import read_columns, reading

_RULE = Schema(NAME_COLUMNS, optional=("next_state",))


def read_rule(path: Path) -> list[tuple[int, str, str]]:
    """The line, the state and the action of each row that has an action."""
    with reading(path):
        table = read_columns(path, _RULE)
        # A title such as `to` or `next` may only label a number in an exported policy.
        if (third := table.columns.get("next_state")) and title_key(third.title) == "nextstate":
            raise InputError("It has next states, so it is a model. A rule has state,action.")
    states, actions = (table.columns[name].texts() for name in _RULE.needed)
    rows = zip(table.lines, states, actions, strict=True)
    return [(int(line), state, action) for line, state, action in rows if action]
