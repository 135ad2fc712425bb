"""An MDP as the rows of a table that reads back unchanged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from nbwpg_torch.files.cells import escape_cell, folded
from nbwpg_torch.files.spreadsheet import COLUMNS
from nbwpg_torch.mdp.model import MDP


def table_rows(mdp: MDP) -> Iterator[Sequence[str]]:
    """The header, then one row for each outcome."""
    states, actions = list(map(escape_cell, mdp.states)), list(map(escape_cell, mdp.actions))
    state, action = np.divmod(mdp.pair, len(actions))
    # A start entry also tells the reader that `a` and `A` are both meant as states.
    lookalikes = len(set(map(folded, mdp.states))) < len(states)
    with_start = lookalikes or mdp.start[0] != 1 or bool(mdp.start[1:].any())
    header = (*COLUMNS, "start") if with_start else COLUMNS
    yield header

    # The reader numbers actions as they appear. Where that would differ, list them first.
    if list(dict.fromkeys(action.tolist())) != list(range(len(actions))):
        for name in actions:
            yield [name if title == "action" else "" for title in header]

    previous = -1
    for s, a, following, probability, reward in zip(
        state, action, mdp.next_state, mdp.probability, mdp.reward, strict=True
    ):
        row = [states[s], actions[a], states[following], _exact(probability), _exact(reward)]
        if with_start:
            row.append(_exact(mdp.start[s]) if s != previous else "")
        previous = s
        yield row


def _exact(value: float) -> str:
    """The shortest digits that read back exactly. Writing 1 as 1.0 settles the decimal mark."""
    return repr(float(value))
