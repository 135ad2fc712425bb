"""MDPs from tables in which one row is one outcome."""

from __future__ import annotations

from collections import defaultdict
from contextlib import suppress

import numpy as np

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import OutcomeError, listed, shown, start_distribution
from nbwpg_torch.mdp.files.cells import folded, unescape_cell
from nbwpg_torch.mdp.files.columns import Table, numbers_in
from nbwpg_torch.mdp.files.decoding import decode
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN
from nbwpg_torch.mdp.files.header import NAME_COLUMNS, OUTCOMES, PAY, PAY_RATES
from nbwpg_torch.mdp.files.matrices.blocks import states_in
from nbwpg_torch.mdp.files.matrices.outcomes import read_matrices
from nbwpg_torch.mdp.files.spelling import Outcomes, gist, refuse_slips
from nbwpg_torch.mdp.files.text import SEPARATORS, find_header, read_grid, table_in_text
from nbwpg_torch.mdp.limits import check_shape
from nbwpg_torch.mdp.model import MDP, Floats, Integers
from nbwpg_torch.mdp.time import jump_chain


def read_table(data: bytes, start: str | None = None, encoding: str | None = None) -> MDP:
    """The MDP in a saved text file, which lists outcomes or holds matrices."""
    text, assumed = decode(data, encoding)
    header = find_header(text, OUTCOMES)
    if not (header and header.complete) and (separator := _matrix_separator(text)):
        grid = read_grid(text, separator)
        table = read_matrices([grid], states_in(grid))
    else:
        advice = ", or label a matrix's rows and columns by state"
        table = table_in_text(text, header, OUTCOMES, advice)
    if assumed:
        table.refuse_garbled(NAME_COLUMNS)
    return model_in(table, start)


def _matrix_separator(text: bytes) -> str | None:
    """The separator, if there is one, with which the first rows hold a matrix."""
    for separator in SEPARATORS:
        with suppress(InputError):
            if states_in(read_grid(text, separator, 2 * HEADER_WITHIN)):
                return separator
    return None


def model_in(table: Table, start: str | None) -> MDP:
    """States and actions are numbered in order of appearance."""
    states: dict[str, int] = {}
    declared = dict.fromkeys(map(unescape_cell, table.declared_actions))
    actions = {name: index for index, name in enumerate(declared)}
    state = _numbered(table, "state", states)
    action = _numbered(table, "action", actions)
    check_shape(len(states), len(actions))
    next_state = _next_states(table, states, state)
    numbers = numbers_in(table, OUTCOMES.numbers)
    names, zero = tuple(states), np.zeros(len(state))
    reward, reward_rate = (
        numbers.get(earned, zero) - numbers.get(spent, zero) for earned, spent in (PAY, PAY_RATES)
    )
    labels, pair = (names, tuple(actions)), state * len(actions) + action
    starts = _starts(table, names, state, numbers.get("start", zero + np.nan))
    rows = table.lines, state, action, next_state, numbers.get("probability"), reward_rate
    refuse_slips(Outcomes(names, tuple(actions), *rows), ~np.isnan(starts))
    default = 0 if np.isnan(starts).all() else np.nan_to_num(starts, posinf=np.inf)
    first = start_distribution(default if start is None else str(start), names)
    is_cost = not {"reward", "reward_rate"} & numbers.keys()
    if ignored := list(dict.fromkeys(table.ignored)):
        note(f"Ignoring the column{'s' * (len(ignored) > 1)} {', '.join(ignored)}.")
    try:
        probability, reward, duration = _outcomes(labels, pair, numbers, reward, reward_rate)
        mdp = MDP(*labels, pair, next_state, probability, reward, first, duration, is_cost)
    except OutcomeError as error:
        lines = list(dict.fromkeys(table.lines[error.rows].tolist()))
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


def _numbered(table: Table, title: str, known: dict[str, int]) -> Integers:
    """[rows] the index of each row's name, which is added to `known` if it is new."""
    column = table.columns[title]
    for code, cell in enumerate(column.cells):
        if not cell:
            advice = "Fill it in on every row, and begin any note with #."
            raise column.fault(code, f"the {title} is missing. {advice}")
    index = [known.setdefault(unescape_cell(cell), len(known)) for cell in column.cells]
    return np.array(index)[column.codes]


def _next_states(table: Table, states: dict[str, int], state: Integers) -> Integers:
    """[rows] each next state. `Good` means `good` if no other state could be meant."""
    spellings = defaultdict(list)
    for name, number in states.items():
        spellings[folded(name)].append(number)
    column, index = table.columns["next_state"], []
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
                line = table.lines[np.argmax(state == states[alike])]
                advice = f"It looks like {shown(alike)} on line {line}. Spell them alike."
            problem = f"the next state {shown(name)} has no rows of its own. {advice}"
            raise column.fault(code, problem)
        index += found
    return np.array(index)[column.codes]


def _starts(table: Table, names: tuple[str, ...], state: Integers, values: Floats) -> Floats:
    """[S] the start column by state; NaN where it is blank on all of a state's rows."""
    rows = np.flatnonzero(~np.isnan(values))
    starts = np.full(len(names), np.nan)
    starts[state[rows]] = values[rows]
    if (clash := rows[starts[state[rows]] != values[rows]]).size:
        raise InputError(
            f"Line {table.lines[clash[0]]}: state {shown(names[state[clash[0]]])} has different "
            "values in the start column. Give its start probability on one row only."
        )
    return starts
