"""From matrices to a table with one row for each outcome."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import MOST_ROUNDING, listed, shown
from nbwpg_torch.mdp.files.cells import escape_cell
from nbwpg_torch.mdp.files.columns import Table, table_of
from nbwpg_torch.mdp.files.grid import Grid, Line, Row, is_number
from nbwpg_torch.mdp.files.header import NAME_COLUMNS, PAY, PAY_RATES, conflict
from nbwpg_torch.mdp.files.matrices.blocks import Block, find_blocks
from nbwpg_torch.mdp.files.matrices.entries import (
    Entry,
    Key,
    Moves,
    Paid,
    gather_moves,
    gather_pay,
    repeated,
)
from nbwpg_torch.mdp.files.matrices.labels import TRANSITIONS, Names
from nbwpg_torch.mdp.files.matrices.meanings import Meaning, is_unexplained, meanings


def read_matrices(grids: list[Grid], state_names: list[str]) -> Table:
    """Join the blocks on these grids by their names. Whatever does not join is refused or named."""
    states = Names(state_names)
    found = [find_blocks(grid, states) for grid in grids]
    columns = meanings([block for blocks, _ in found for block in blocks], states)
    moves = gather_moves([c for c in columns if c.quantity in TRANSITIONS], states)
    states, actions = Names(state for state, _ in moves), Names(action for _, action in moves)
    paid = gather_pay(
        [c for c in columns if c.quantity not in (None, *TRANSITIONS)], states, actions
    )
    for grid, (blocks, left) in zip(grids, found, strict=True):
        _refuse_stray_rows(grid, blocks, left, states, actions)
    kind = "rate" if _are_rates(columns, moves) else "probability"
    titles = {c.quantity: c.title for c in columns if c.quantity in paid and c.quantity}
    if problem := conflict({kind: kind} | titles):
        raise InputError(problem[0].upper() + problem[1:])
    if not paid.keys() & {*PAY, *PAY_RATES}:
        raise InputError(
            "No rewards were found. Add a column called reward or cost, or a table under the "
            "caption Rewards or Costs, with a row for each state and a column for each action."
        )
    ignored = [shown(c.title) for c in columns if c.quantity is None]
    moves = _offered(moves, paid)
    _refuse_unearned(moves, paid)
    records = list(_records(moves, paid, kind))
    table = table_of([*NAME_COLUMNS, kind, *paid], records, grids[0].separator, ignored)
    if kind == "rate":
        note("Reading the matrices as rates. A reward or a cost is paid on each jump.")
    if unread := [shown(g.name) for g, (blocks, _) in zip(grids, found, strict=True) if not blocks]:
        note(f"Ignoring the sheet{'s' * (len(unread) > 1)} {listed(unread)}.")
    return table


def _refuse_stray_rows(
    grid: Grid, blocks: list[Block], rows: list[Row], states: Names, actions: Names
) -> None:
    """Numbers beside a state or an action are likely to be part of the model."""
    margins = {row.line: min(row.cells) for row in grid.rows}
    for row in rows:
        numbers = {j: cell for j, cell in row.cells.items() if is_number(cell)}
        if actions.find(row.cells[min(row.cells)]) and all(map(actions.find, numbers.values())):
            continue  # these are captions, for actions whose names are numbers
        for column in (margins[row.line], *(block.keys["state"] for block in blocks)):
            name = row.cells.get(column, "")
            if (states.find(name) or actions.find(name)) and numbers.keys() - {column}:
                raise grid.fault(
                    row,
                    f"the numbers beside {shown(name)} are in no table that could be read. Put a "
                    "row of titles right above them, with a state on each row, or remove them.",
                )


def _refuse_unearned(moves: Moves, paid: Paid) -> None:
    """Pay for an action that a state does not offer suggests that its row has been lost."""
    for quantity in (*PAY, *PAY_RATES):
        for (state, action, _), entry in paid.get(quantity, {}).items():
            if action and (state, action) not in moves and 0 < abs(entry.value) < math.inf:
                raise entry.fault(
                    f"state {shown(state)}, action {shown(action)} has a {quantity} but no "
                    f"transitions. Fill in its row, or leave the {quantity} blank."
                )


def _are_rates(columns: list[Meaning], moves: Moves) -> bool:
    """Rates are named as such, go with pay for each unit of time, or form a generator."""
    said = {c.quantity for c in columns}
    if {*TRANSITIONS} <= said:
        c = next(c for c in columns if c.quantity == "rate")
        raise c.fault("this matrix is said to hold rates, and another is not. Caption them alike.")
    negative = [
        (row[state], row)
        for (state, _), row in moves.items()
        if state in row and row[state].value < 0
    ]
    unbalanced = [
        stay
        for stay, row in negative
        if abs(sum(entry.value for entry in row.values())) > -MOST_ROUNDING * stay.value
    ]
    named = "rate" in said or (bool(said & {*PAY_RATES}) and "duration" not in said)
    if not named and len(unbalanced) == len(negative):
        return False
    if unbalanced:
        raise unbalanced[0].fault("a row of rates with a negative diagonal must sum to 0.")
    matrices = {c.block for c in columns if c.quantity in TRANSITIONS and c.next_state}
    for c in (c for c in columns if c.block in matrices and is_unexplained(c)):
        # Rates have no sum to check, so a skipped column would otherwise go unnoticed.
        raise c.fault(f"{shown(c.title)} has a column but no rows. Add them, or remove the column.")
    return True


def _offered(moves: Moves, paid: Paid) -> Moves:
    """The rows that states offer, by state, so that the first state stays the start."""
    by_state = defaultdict(list)
    for state, action in moves:
        by_state[state].append(action)
    offered: Moves = {}
    for state, actions in by_state.items():
        if not (kept := [a for a in actions if not _is_withheld(state, a, moves[state, a], paid)]):
            raise next(iter(moves[state, actions[0]].values())).fault(
                f"state {shown(state)} has no action. Give it one; "
                "a final state needs an action that leads back to it with probability 1."
            )
        offered |= {(state, action): moves[state, action] for action in kept}
    return offered


def _records(moves: Moves, paid: Paid, kind: str) -> Iterator[list[tuple[str, Line]]]:
    """For each outcome, its cells, each with its line."""
    for (state, action), row in moves.items():
        first = next(iter(row.values()))
        # A generator's diagonal is not a jump. An all-zero row keeps one entry, so that the
        # check of its sum can refuse it by line.
        possible = {
            to: entry
            for to, entry in row.items()
            if entry.value and not (kind == "rate" and to == state and entry.value < 0)
        }
        for to, entry in (possible or {state: first._replace(text="0")}).items():
            record = [(escape_cell(name), entry.line) for name in (state, action, to)]
            record.append((entry.text, entry.line))
            for quantity, values in paid.items():
                found = [values[key] for key in _wider(state, action, to) if key in values]
                if len(found) > 1:
                    raise repeated(found[0], found[1], state, quantity)
                if not found and quantity != "start":
                    problem = f"state {shown(state)}, action {shown(action)} has no {quantity}."
                    raise entry.fault(f"{problem} Fill it in, even if it is 0.")
                record.append((found[0].text, found[0].line) if found else ("", entry.line))
            yield record


def _wider(state: str, action: str, to: str) -> list[Key]:
    """The keys under which this outcome's pay may be given."""
    return [(state, action, to), (state, action, None), (state, None, to), (state, None, None)]


def _is_withheld(state: str, action: str, row: dict[str, Entry], paid: Paid) -> bool:
    """A state does not offer an action that pays -inf, or that has no transitions and no pay."""
    pay = {name: paid[name].get((state, action, None)) for name in paid.keys() & {*PAY, *PAY_RATES}}
    for name, entry in pay.items():
        if entry and entry.value == float("inf" if name.startswith("cost") else "-inf"):
            return True
    return not any(pay.values()) and not any(entry.value for entry in row.values())
