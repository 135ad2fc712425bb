"""The cells of the blocks, gathered by the state, action and next state that they belong to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import listed, shown
from nbwpg_torch.mdp.files.cells import readings, unescape_cell
from nbwpg_torch.mdp.files.grid import Line, Row, is_number
from nbwpg_torch.mdp.files.matrices.labels import Names
from nbwpg_torch.mdp.files.matrices.meanings import Meaning

_NOTHING = ("", "-", "--", "\u2013", "\u2014")


class Entry(NamedTuple):
    """One cell. Its text is blank where the cell holds nothing, or only a dash."""

    text: str
    meaning: Meaning
    row: Row

    @property
    def line(self) -> Line:
        return self.meaning.block.grid.line(self.row)

    @property
    def value(self) -> float:
        """Good for its sign only, since the file's decimal mark is not yet known."""
        return _value(self.text)

    def fault(self, problem: str) -> InputError:
        return InputError(f"Line {self.line}: {problem}")


Key = tuple[str, str | None, str | None]  # state, action, next state; None means every one
Moves = dict[tuple[str, str], dict[str, Entry]]  # by state and action, then by next state
Paid = dict[str, dict[Key, Entry]]  # by quantity


@lru_cache(maxsize=1024)  # most of a matrix is the same few numbers
def _value(text: str) -> float:
    return next((value for value in readings(text) if value is not None), 0.0)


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


def repeated(entry: Entry, earlier: Entry, state: str, what: str) -> InputError:
    return entry.fault(
        f"state {shown(state)} already has this {what} on line {earlier.line}. Remove one, or name "
        "the action of each. If the sheets hold different models, choose one with --sheet."
    )


def gather_moves(columns: list[Meaning], states: Names) -> Moves:
    """The rows of the transition matrices, in the order of the file."""
    moves: Moves = defaultdict(dict)
    for c in columns:
        for (state, action, to), entry in _entries(c, states):
            assert action and to
            if (earlier := moves[state, action].setdefault(to, entry)) is not entry:
                raise repeated(entry, earlier, state, f"transition of action {shown(action)}")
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
        if state not in headed and (states.find(state) or not _is_opening(state, moves, headed)):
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


def _is_opening(state: str, moves: Moves, headed: set[str]) -> bool:
    """Whether this is a start that needs no column, and not another state's misspelt row."""
    if state != next(iter(moves))[0]:
        return False
    own = {action for other, action in moves if other == state}
    lacking = headed - {other for other, action in moves if action in own}
    return len(lacking) != 1 or len(headed) == 1


def gather_pay(columns: list[Meaning], states: Names, actions: Names) -> Paid:
    """Every quantity but the transitions."""
    paid: Paid = defaultdict(dict)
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
                raise repeated(entry, earlier, state, c.quantity)
    return paid
