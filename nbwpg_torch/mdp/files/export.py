"""An MDP as the rows of a table that reads back unchanged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from nbwpg_torch.mdp.files.cells import escape_cell
from nbwpg_torch.mdp.files.header import NAME_COLUMNS
from nbwpg_torch.mdp.files.spelling import lookalikes
from nbwpg_torch.mdp.model import MDP


def table_rows(mdp: MDP) -> Iterator[Sequence[str]]:
    """The header, then one row for each outcome."""
    states, actions = list(map(escape_cell, mdp.states)), list(map(escape_cell, mdp.actions))
    state, action = np.divmod(mdp.pair, len(actions))
    # A start entry also tells the reader that `a` and `A` are both meant as states.
    with_start = mdp.start[0] != 1 or mdp.start[1:].any() or bool(lookalikes(mdp.states))
    pay = ("cost", 0.0 - mdp.reward) if mdp.is_cost else ("reward", mdp.reward)
    numbers = dict([("probability", mdp.probability), pay])
    if mdp.duration is not None:  # rates become durations, which is the same model
        numbers["duration"] = mdp.duration
    header = (*NAME_COLUMNS, *numbers, *["start"] * bool(with_start))
    yield header

    # The reader numbers actions as they appear. Where that would differ, list them first.
    if list(dict.fromkeys(action.tolist())) != list(range(len(actions))):
        for name in actions:
            yield [name if title == "action" else "" for title in header]

    previous = -1
    for s, a, following, *values in zip(
        state, action, mdp.next_state, *numbers.values(), strict=True
    ):
        row = [states[s], actions[a], states[following], *map(_exact, values)]
        if with_start:
            row.append(_exact(mdp.start[s]) if s != previous else "")
        previous = s
        yield row


def _exact(value: float) -> str:
    """The shortest digits that read back exactly. 1.0 also shows the reader the decimal mark."""
    return repr(float(value))
