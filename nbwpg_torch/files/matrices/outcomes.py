"""From matrices to a table with one row for each outcome."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.files.cells import escape_cell, readings, unescape_cell
from nbwpg_torch.files.grid import Grid, Row, is_number
from nbwpg_torch.files.header import PAY, PAY_RATES, conflict
from nbwpg_torch.files.matrices.blocks import find_blocks
from nbwpg_torch.files.matrices.labels import NAME_COLUMNS, TRANSITIONS, Names
from nbwpg_torch.files.matrices.meanings import Meaning, is_unexplained, meanings
from nbwpg_torch.files.spreadsheet import Sheet, sheet_of
from nbwpg_torch.mdp.checks import MOST_ROUNDING, listed, shown

_NOTHING = ("", "-", "--", "\u2013", "\u2014")


class Entry(NamedTuple):
    """One cell. Its text is blank where the cell holds nothing, or only a dash."""

    text: str
    meaning: Meaning
    row: Row

    @property
    def line(self) -> str:
        return self.meaning.block.grid.line(self.row)

    @property
    def value(self) -> float:
        """Its sign is sure, but its size may depend on the decimal mark."""
        return next((value for value in readings(self.text) if value is not None), 0.0)

    def fault(self, problem: str) -> InputError:
        return InputError(f"Line {self.line}: {problem}")


Key = tuple[str, str | None, str | None]  # a state, then an action and a next state, or every one
Moves = dict[tuple[str, str], dict[str, Entry]]  # by state and action, then by next state


def read_matrices(grids: list[Grid], state_names: list[str]) -> Sheet:
    """Join the blocks on these grids by their names. Whatever does not join is refused or named."""
    states = Names(state_names)
    found = [find_blocks(grid, states) for grid in grids]
    columns = meanings([block for blocks, _ in found for block in blocks], states)
    moves = _moves([c for c in columns if c.quantity in TRANSITIONS], states)
    states, actions = Names(state for state, _ in moves), Names(action for _, action in moves)
    paid = _paid([c for c in columns if c.quantity not in (None, *TRANSITIONS)], states, actions)
    for grid, (_, left) in zip(grids, found, strict=True):
        _refuse_stray_rows(grid, left, states, actions)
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
    records = list(_records(_offered(moves, paid), paid, kind))
    sheet = sheet_of([*NAME_COLUMNS, kind, *paid], records, grids[0].separator, ignored)
    if kind == "rate":
        note("Reading the matrices as rates. A reward or a cost is paid on each jump.")
    if unread := [shown(g.name) for g, (blocks, _) in zip(grids, found, strict=True) if not blocks]:
        note(f"Ignoring the sheet{'s' * (len(unread) > 1)} {listed(unread)}.")
    return sheet


def _entries(c: Meaning, states: Names) -> Iterator[tuple[Key, Entry]]:
    grid, scale = c.block.grid, "%" * (c.quantity in ("probability", "start") and _in_percent(c))
    for row in c.block.rows:
        names = {name: unescape_cell(grid.text(row, j)) for name, j in c.block.keys.items()}
        if missing := [name for name in names if not names[name]]:
            raise grid.fault(row, f"the {missing[0]} is missing. Fill it in on every row.")
        text = unescape_cell(grid.figure(row, c.column))
        if text in _NOTHING:
            text = ""
        elif not is_number(text) or text.lower() == "nan":
            problem = f"{shown(text)}, under {shown(c.title)}, is not a number."
            raise grid.fault(row, f"{problem} Write it like 0.25, 1/4 or 25%.")
        elif "%" not in text:
            text += scale
        to = c.next_state or names.get("next_state")
        key = names["state"], c.action or names.get("action"), states.find(to) or to
        yield key, Entry(text, c, row)


def _in_percent(c: Meaning) -> bool:
    texts = " ".join([c.title.replace(c.next_state or "", ""), *c.block.captions_of(c.column)])
    return any(sign in texts.lower() for sign in ("(%)", "[%]", "in %", "percent"))


def _repeated(entry: Entry, earlier: Entry, state: str, what: str) -> InputError:
    return entry.fault(
        f"state {shown(state)} already has this {what} on line {earlier.line}. Remove one, or name "
        "the action of each. If the sheets hold different models, choose one with --sheet."
    )


def _moves(columns: list[Meaning], states: Names) -> Moves:
    """The rows of the transition matrices, in the order of the file."""
    moves: Moves = defaultdict(dict)
    for c in columns:
        for (state, action, to), entry in _entries(c, states):
            assert action and to
            if (earlier := moves[state, action].setdefault(to, entry)) is not entry:
                raise _repeated(entry, earlier, state, f"transition of action {shown(action)}")
    _refuse_several_models(moves)
    _refuse_missing_columns(moves, states)
    return moves


def _refuse_several_models(moves: Moves) -> None:
    offered = defaultdict(set)
    for (_, action), row in moves.items():
        for entry in row.values():
            offered[entry.meaning.block.grid.name].add(action)
    if len(offered) > 1 and any(len(actions) > 1 for actions in offered.values()):
        sheets = listed(list(map(shown, offered)))
        raise InputError(f"The sheets {sheets} each hold a model. Choose one with --sheet.")


def _refuse_missing_columns(moves: Moves, states: Names) -> None:
    """A misspelt row would be a new state, and a misplaced caption would cut a matrix in two."""
    first = {key: next(iter(row.values())) for key, row in moves.items()}
    matrices = {key: moves[key] for key in moves if first[key].meaning.next_state}
    headed = {to for row in matrices.values() for to in row}
    for (state, action), row in matrices.items():
        if state not in headed and (states.find(state) or state != next(iter(moves))[0]):
            advice = "Check its spelling, add a column of zeros, or remove the row."
            if alike := Names(headed).find(state):
                line = first[state, action].meaning.block.header.line
                advice = f"It looks like {shown(alike)} on line {line}. Spell them alike."
            raise first[state, action].fault(f"state {shown(state)} has no column. {advice}")
        if len(row) < len(headed):
            raise first[state, action].meaning.fault(
                f"action {shown(action)} has no column for {shown(min(headed - row.keys()))}. "
                "Give each matrix every column, and put its action's name above the first."
            )


def _paid(columns: list[Meaning], states: Names, actions: Names) -> dict[str, dict[Key, Entry]]:
    """Every quantity but the transitions."""
    paid: dict[str, dict[Key, Entry]] = defaultdict(dict)
    for c in columns:
        assert c.quantity
        for (state, action, to), entry in _entries(c, states):
            for name, known in ((state, states), (action, actions)):
                if name and not known.find(name):
                    advice = "Check its spelling, or remove it."
                    raise entry.fault(
                        f"{shown(name)} has a {c.quantity} but no transitions. {advice}"
                    )
            key = states.find(state) or state, actions.find(action), to
            if entry.text and (earlier := paid[c.quantity].setdefault(key, entry)) is not entry:
                raise _repeated(entry, earlier, state, c.quantity)
    return paid


def _refuse_stray_rows(grid: Grid, rows: list[Row], states: Names, actions: Names) -> None:
    """Numbers beside a state or an action are likely to be part of the model."""
    margins = {row.line: min(row.cells) for row in grid.rows}
    for row in rows:
        name, *others = row.cells.values()
        is_caption = all(map(actions.find, filter(is_number, row.cells.values())))
        named = min(row.cells) == margins[row.line] and (states.find(name) or actions.find(name))
        if named and any(map(is_number, others)) and not (is_caption and actions.find(name)):
            raise grid.fault(
                row,
                f"the numbers beside {shown(name)} are in no table that could be read. "
                "Put a row of titles right above them, with a state on each row, or remove them.",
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
        # No sum would show that a column of rates had been left out.
        raise c.fault(f"{shown(c.title)} has a column but no rows. Add them, or remove the column.")
    return True


def _offered(moves: Moves, paid: dict[str, dict[Key, Entry]]) -> Moves:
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


def _records(
    moves: Moves, paid: dict[str, dict[Key, Entry]], kind: str
) -> Iterator[list[tuple[str, str]]]:
    """For each outcome, its cells, each with its line."""
    for (state, action), row in moves.items():
        first = next(iter(row.values()))
        # A generator's diagonal is no jump. A row of zeros keeps one entry, to be refused.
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
                    raise _repeated(found[0], found[1], state, quantity)
                if not found and quantity != "start":
                    problem = f"state {shown(state)}, action {shown(action)} has no {quantity}."
                    raise entry.fault(f"{problem} Fill it in, even if it is 0.")
                record.append((found[0].text, found[0].line) if found else ("", entry.line))
            yield record


def _wider(state: str, action: str, to: str) -> list[Key]:
    return [(state, action, to), (state, action, None), (state, None, to), (state, None, None)]


def _is_withheld(
    state: str, action: str, row: dict[str, Entry], paid: dict[str, dict[Key, Entry]]
) -> bool:
    """A state does not offer an action that pays -inf, or that has no transitions and no pay."""
    pay = {name: paid[name].get((state, action, None)) for name in paid.keys() & {*PAY, *PAY_RATES}}
    for name, entry in pay.items():
        if entry and entry.value == float("inf" if name.startswith("cost") else "-inf"):
            return True
    return not any(pay.values()) and not any(entry.value for entry in row.values())
