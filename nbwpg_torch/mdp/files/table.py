"""MDPs from tables in which one row is one outcome."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress

import numpy as np

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import OutcomeError, listed, shown, start_distribution
from nbwpg_torch.mdp.files.cells import folded, readings, unescape_cell
from nbwpg_torch.mdp.files.decoding import decode, looks_misdecoded
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN
from nbwpg_torch.mdp.files.header import COLUMNS, PAY, PAY_RATES
from nbwpg_torch.mdp.files.matrices.blocks import states_in
from nbwpg_torch.mdp.files.matrices.outcomes import read_matrices
from nbwpg_torch.mdp.files.spelling import Outcomes, gist, refuse_slips
from nbwpg_torch.mdp.files.spreadsheet import SEPARATORS, Sheet, has_header, read_grid, read_sheet
from nbwpg_torch.mdp.limits import check_limit, check_shape
from nbwpg_torch.mdp.model import MDP, Floats, Integers
from nbwpg_torch.mdp.time import jump_chain

_CHANCES = ("probability", "start")


def read_table(data: bytes, start: str | None = None, encoding: str | None = None) -> MDP:
    """The MDP in a saved text file, which lists outcomes or holds matrices."""
    text, assumed = decode(data, encoding)
    check_limit("lines", max(text.count(b"\n"), text.count(b"\r")))
    if not has_header(text) and (separator := _matrix_separator(text)):
        grid = read_grid(text, separator)
        return model_in(read_matrices([grid], states_in(grid)), start, assumed)
    return model_in(read_sheet(text), start, assumed)


def _matrix_separator(text: bytes) -> str | None:
    """The separator, if there is one, with which the first rows hold a matrix."""
    for separator in SEPARATORS:
        with suppress(InputError):
            if states_in(read_grid(text, separator, 2 * HEADER_WITHIN)):
                return separator
    return None


def model_in(sheet: Sheet, start: str | None, assumed: bool = False) -> MDP:
    """States and actions are numbered in order of appearance. `assumed`: so was the encoding."""
    states: dict[str, int] = {}
    declared = dict.fromkeys(map(unescape_cell, sheet.declared_actions))
    actions = {name: index for index, name in enumerate(declared)}
    state = _numbered(sheet, "state", states, assumed)
    action = _numbered(sheet, "action", actions, assumed)
    check_shape(len(states), len(actions))
    next_state, numbers = _next_states(sheet, states, state), _numbers(sheet)
    names, zero = tuple(states), np.zeros(len(state))
    reward, reward_rate = (
        numbers.get(earned, zero) - numbers.get(spent, zero) for earned, spent in (PAY, PAY_RATES)
    )
    labels, pair = (names, tuple(actions)), state * len(actions) + action
    starts = _starts(sheet, names, state, numbers.get("start", zero + np.nan))
    rows = sheet.lines, state, action, next_state, numbers.get("probability"), reward_rate
    refuse_slips(Outcomes(names, tuple(actions), *rows), ~np.isnan(starts))
    default = 0 if np.isnan(starts).all() else np.nan_to_num(starts, posinf=np.inf)
    first = start_distribution(default if start is None else start, names)
    is_cost = not {"reward", "reward_rate"} & numbers.keys()
    if ignored := list(dict.fromkeys(sheet.ignored)):
        note(f"Ignoring the column{'s' * (len(ignored) > 1)} {', '.join(ignored)}.")
    try:
        probability, reward, duration = _outcomes(labels, pair, numbers, reward, reward_rate)
        mdp = MDP(*labels, pair, next_state, probability, reward, first, duration, is_cost)
    except OutcomeError as error:
        lines = list(dict.fromkeys(sheet.lines[error.rows].tolist()))
        raise InputError(f"Line{'s' * (len(lines) > 1)} {listed(lines)}: {error}") from None
    if not is_cost and {"cost", "cost_rate"} & numbers.keys():
        note("The table has both rewards and costs. The costs are taken off the rewards.")
    return mdp


def _outcomes(
    labels: tuple[tuple[str, ...], tuple[str, ...]],
    pair: Integers,
    numbers: dict[str, Floats],
    reward: Floats,
    reward_rate: Floats,
) -> tuple[Floats, Floats, Floats | None]:
    """[rows] the probability, the reward and the duration."""
    if "rate" in numbers:
        return jump_chain(*labels, pair, numbers["rate"], reward, reward_rate)
    if (duration := numbers.get("duration")) is not None:
        reward = reward + reward_rate * np.nan_to_num(duration, posinf=0, neginf=0)
    return numbers["probability"], reward, duration


def _numbered(sheet: Sheet, title: str, known: dict[str, int], assumed: bool) -> Integers:
    """[rows] the index of each row's name, which is added to `known` if it is new."""
    column = sheet.columns[title]
    for code, cell in enumerate(column.cells):
        if not cell:
            advice = "Fill it in on every row, and begin any note with #."
            raise column.fault(code, f"the {title} is missing. {advice}")
        if assumed and looks_misdecoded(cell):
            problem = (
                f"the file is not UTF-8, and as Windows-1252 a name reads {shown(cell)}. Pass its "
                "--encoding (such as cp1252, cp1250, cp1251 or mac_roman), or save it as CSV UTF-8."
            )
            raise column.fault(code, problem)
    index = [known.setdefault(unescape_cell(cell), len(known)) for cell in column.cells]
    return np.array(index)[column.codes]


def _next_states(sheet: Sheet, states: dict[str, int], state: Integers) -> Integers:
    """[rows] each next state. `Good` means `good` if no other state could be meant."""
    spellings = defaultdict(list)
    for name, number in states.items():
        spellings[folded(name)].append(number)
    column, index = sheet.columns["next_state"], []
    for code, name in enumerate(map(unescape_cell, column.cells)):
        if not name:
            raise column.fault(code, "the next state is missing. Fill it in.")
        found = [states[name]] if name in states else spellings.get(folded(name), [])
        if len(found) != 1:
            advice = (
                "Check its spelling, or add its actions; "
                "a final state needs one that leads back to it with probability 1."
            )
            if alike := next((other for other in states if gist(other) == gist(name)), None):
                line = sheet.lines[np.argmax(state == states[alike])]
                advice = f"It looks like {shown(alike)} on line {line}. Spell them alike."
            problem = f"the next state {shown(name)} has no rows of its own. {advice}"
            raise column.fault(code, problem)
        index += found
    return np.array(index)[column.codes]


def _numbers(sheet: Sheet) -> dict[str, Floats]:
    """[rows] for each numeric column. The other cells decide what 1,234 or 1.234 means."""
    titles = [title for title in sheet.columns if title not in COLUMNS[:3]]
    values = {title: _readings(sheet, title) for title in titles}
    marks = {
        mark
        for both in values.values()
        for mark in (0, 1)
        if (np.isnan(both[:, 1 - mark]) & ~np.isnan(both[:, mark])).any()
    }
    result: dict[str, Floats] = {}
    for title, both in values.items():
        column, (point, comma) = sheet.columns[title], both.T
        ambiguous = np.flatnonzero((point < comma) | (point > comma)).tolist()
        for code in ambiguous if len(marks) != 1 else ():
            cell = column.cells[code]
            # Where commas separate the cells, a point is a decimal point.
            if sheet.separator != "," or "," in cell or 1 in marks:
                problem = (
                    f"the {title} {shown(cell)} could be {point[code]:g} or {comma[code]:g}, and "
                    "the other numbers do not settle the decimal mark. Remove the thousands "
                    "separator, or add a zero after the decimals."
                )
                raise column.fault(code, problem)
        chosen, other = (comma, point) if marks == {1} else (point, comma)
        result[title] = np.where(np.isnan(chosen), other, chosen)[column.codes]
    return result


def _readings(sheet: Sheet, title: str) -> Floats:
    """[cells, 2] the values under a decimal point and a decimal comma; NaN where impossible."""
    column = sheet.columns[title]
    cells = list(map(unescape_cell, column.cells))
    if title in _CHANCES and ("%" in column.title or "percent" in column.title.lower()):
        cells = [cell if "%" in cell or not cell else cell + "%" for cell in cells]
    both = np.array(list(map(readings, cells)), dtype=float)
    for code in np.flatnonzero(np.isnan(both).all(axis=1)).tolist():
        if cell := column.cells[code]:
            problem = f"{shown(cell)} is not a finite number. Write it like 0.25, 1/4 or 25%."
            raise column.fault(code, f"the {title} {problem}")
        if title != "start":
            advice = "Fill it in" + ", even if it is 0" * (title not in ("duration", "rate"))
            raise column.fault(code, f"the {title} is missing. {advice}.")
    if title in _CHANCES:  # as a probability, 1.000 is never a thousand
        both[(both > 2) & (both[:, ::-1] <= 2)] = np.nan
    return both


def _starts(sheet: Sheet, names: tuple[str, ...], state: Integers, values: Floats) -> Floats:
    """[S] the start column by state; NaN where it is blank on all of a state's rows."""
    rows = np.flatnonzero(~np.isnan(values))
    starts = np.full(len(names), np.nan)
    starts[state[rows]] = values[rows]
    if (clash := rows[starts[state[rows]] != values[rows]]).size:
        raise InputError(
            f"Line {sheet.lines[clash[0]]}: state {shown(names[state[clash[0]]])} has different "
            "values in the start column. Give its start probability on one row only."
        )
    return starts
