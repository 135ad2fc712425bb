"""Names that look alike: whether they are a typing slip, or two real names."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import MOST_ROUNDING, Floats, Integers, shown
from nbwpg_torch.mdp.files.cells import folded

_LATIN_MARKS = str.maketrans("\u2212\u2010\u2013\u2014\u2019\u2032\u00b4\u3002", "----'''.")
_MEANINGFUL = re.compile(
    r"""(?P<gap> (?<=\d) [\s.,;:/_-]+? (?=\d|(?<!\d)-\d) )  # 1.5 is not 15, nor (1,12) (11,2)
    | (?<![^\W_]) [-.] (?=\.?\d)                          # -1 and .5 are not 1 and 5
    | (?:(?<=\d)|(?<=\b\w)|(?<=\b\w\w)) [-*']+ (?!\w)     # A-, A* and s' are not A or s
    | [^\W_]+ | [%\#]
    | (?P<other> . )""",
    re.VERBOSE | re.DOTALL,
)
_SAME_NUMBER = re.compile(r"(?<!\w)\+(?=\d)|(?<=\d)\.0\Z")  # +1 and 1.0 are 1


def gist(name: str) -> str:
    """A name without letter case, spacing, Unicode form, or punctuation that means nothing."""
    if name.isascii() and name.isalnum():
        return name.lower()
    plain = unicodedata.normalize("NFKC", folded(name).translate(_LATIN_MARKS)).casefold()
    plain = " ".join(plain.split())
    return _MEANINGFUL.sub(_kept, _SAME_NUMBER.sub("", plain)) or plain


def _kept(match: re.Match[str]) -> str:
    if match["gap"]:
        return ","
    # Symbols such as + and < mean something, and so do the vowel marks of many scripts.
    idle = match["other"] and (unicodedata.category(match[0])[0] in "PZC" or match[0] == "`")
    return "" if idle else match[0]


def lookalikes(names: Iterable[str]) -> list[list[int]]:
    """The groups of names that share a gist, by position."""
    groups = defaultdict(list)
    for index, name in enumerate(names):
        groups[gist(name)].append(index)
    return [group for group in groups.values() if len(group) > 1]


@dataclass(frozen=True)
class Outcomes:
    """What a table's rows show of how each name is used."""

    states: Sequence[str]
    actions: Sequence[str]
    lines: NDArray[Any]  # [rows]
    state: Integers  # [rows]
    action: Integers  # [rows]
    next_state: Integers  # [rows]
    probability: Floats | None  # [rows]; None in a table of rates
    reward_rate: Floats  # [rows]


def refuse_slips(table: Outcomes, has_start: NDArray[np.bool_]) -> None:
    """Refuse a second spelling that would change the model. A state with a start entry is real."""
    for _, rows in _groups(table.actions, table.action):
        _check_actions(table, rows)
    meant = has_start | _entered(table)
    for group, rows in _groups(table.states, table.state):
        _check_states(table, rows, [state for state in group if not meant[state]])


def _groups(names: Sequence[str], index: Integers) -> Iterator[tuple[list[int], Integers]]:
    """Each group of lookalikes, and the rows that hold one of them."""
    if groups := lookalikes(names):
        order = np.argsort(index, kind="stable")
        ends = np.searchsorted(index[order], np.arange(len(names) + 1))
        for group in groups:
            yield group, np.concatenate([order[ends[i] : ends[i + 1]] for i in group])


def _check_actions(table: Outcomes, rows: Integers) -> None:
    """Two spellings of an action do harm only where they divide one state's outcomes."""
    meetings = list(_meetings(rows, table.state, table.action))
    split = [spellings for spellings in meetings if not _each_is_whole(table, spellings)]
    # Rates need not sum to 1, so the spellings count as two actions if any state shows both whole.
    if split and (table.probability is not None or len(split) == len(meetings)):
        raise _slip(table, "action", split[0][0][0], split[0][1][0])
    if not meetings and len(spellings := _split(rows, table.action)) > 1:
        both = _both(table, "action", spellings[0][0], spellings[1][0])
        note(f"{both} look alike. No state offers both, so the gain and the bias are unaffected.")


def _check_states(table: Outcomes, rows: Integers, strays: list[int]) -> None:
    """Refuse a mistyped `Worn`, which would silently take outcomes or an action from `worn`."""
    whole: set[int] = set()
    for spellings in _meetings(rows, table.action, table.state):
        if _each_is_whole(table, spellings):
            whole.update(table.state[own[0]] for own in spellings)
        elif table.probability is not None:
            raise _slip(table, "state", spellings[0][0], spellings[1][0])
    for stray in (s for s in strays if s not in whole):
        own = table.state[rows] == stray
        row, other = rows[own][0], rows[~own][0]
        raise InputError(
            f"Line {table.lines[row]}: nothing leads to state {shown(table.states[stray])}, which "
            f"looks like {shown(table.states[table.state[other]])} on line {table.lines[other]}. "
            "Spell them alike if they are one state, or rename one."
        )


def _entered(table: Outcomes) -> NDArray[np.bool_]:
    """[S] whether another state leads here. A self-loop may only repeat a typing slip."""
    moves = table.state != table.next_state
    if moves[table.state == 0].any():  # the start counts as entered, unless it only loops
        moves |= table.state == 0
    return np.bincount(table.next_state[moves], minlength=len(table.states)) > 0


def _meetings(rows: Integers, place: Integers, spelling: Integers) -> Iterator[list[Integers]]:
    """For each value of `place` under which several spellings occur, the rows of each spelling."""
    for together in _split(rows, place):
        if (spelling[together] != spelling[together[0]]).any():
            yield _split(together, spelling)


def _split(rows: Integers, by: Integers) -> list[Integers]:
    rows = rows[np.argsort(by[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(by[rows])) + 1)


def _each_is_whole(table: Outcomes, spellings: list[Integers]) -> bool:
    """Whether each spelling's rows make an action of their own, rather than part of one."""
    if table.probability is not None:
        return sum(table.probability[rows].sum() for rows in spellings) > 1 + MOST_ROUNDING
    # The jumps of one action share a reward rate, and seldom repeat a next state. So spellings
    # that differ in that rate, or lead to the same states, are separate actions.
    uses = [(table.reward_rate[rows[0]], set(table.next_state[rows])) for rows in spellings]
    return all(
        paid != other_paid or to == other or (to & other and min(len(to), len(other)) > 1)
        for index, (paid, to) in enumerate(uses)
        for other_paid, other in uses[:index]
    )


def _both(table: Outcomes, what: str, *rows: int) -> str:
    names, index = (table.states, table.state) if what == "state" else (table.actions, table.action)
    found = (f"{shown(names[index[row]])} (line {table.lines[row]})" for row in sorted(rows))
    return f"The {what}s {' and '.join(found)}"


def _slip(table: Outcomes, what: str, *rows: int) -> InputError:
    return InputError(
        f"{_both(table, what, *rows)} look alike, and seem to share the outcomes of one action. "
        f"Spell them alike if they are one {what}, or rename one."
    )
