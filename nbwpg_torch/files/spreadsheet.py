"""Finding the table in a saved sheet: its separator, its header and its rows."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, count, islice
from operator import itemgetter

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.files.cells import trimmed
from nbwpg_torch.mdp.checks import Integers, listed, shown
from nbwpg_torch.mdp.limits import check_limit

COLUMNS = ("state", "action", "next_state", "probability", "reward")
_SPELLINGS = {  # the first is preferred, so another column called `from` or `p` is just extra
    "state": "state states currentstate fromstate from s",
    "action": "action actions decision a",
    "next_state": "nextstate nextstates tostate newstate next to",
    "probability": "probability probabilities transitionprobability prob p",
    "reward": "reward rewards payoff profit r",
    "start": "start startprobability",
    "cost": "cost costs",
}
_HEADER_WITHIN = 200  # lines


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, trimmed and in order of appearance, and each row's among them."""

    title: str
    cells: list[str]
    codes: Integers  # [rows]


@dataclass(frozen=True)
class Sheet:
    """The rows of a table, by column."""

    columns: dict[str, Column]
    lines: Integers  # [rows] where each row begins in the file
    separator: str
    declared_actions: list[str]  # from rows that hold only an action, above the first outcome

    def fault(self, column: Column, code: int, problem: str) -> InputError:
        """An error at the first line where the column holds `cells[code]`."""
        return InputError(f"Line {self.lines[np.argmax(column.codes == code)]}: {problem}")


def read_sheet(text: bytes) -> Sheet:
    """Split UTF-8 text into the columns that a model needs."""
    check_limit("lines", max(text.count(b"\n"), text.count(b"\r")))
    stream = io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")
    head = list(islice(stream, _HEADER_WITHIN))
    skipped, separator = _find_header(head)
    records = _records(chain(head[skipped:], stream), separator, skipped + 1)
    line, header = next(records)
    places = _places(header, line)
    pick, probability = itemgetter(*places.values()), places["probability"]
    # Where the second half of 2,5 or 1,000 would land if its comma were read as a separator.
    spills = {probability + 1, places["reward"] + 1} if separator == "," else set()
    spills -= {*places.values(), len(header)}

    # Each distinct cell is stored once, so a row costs a few integers.
    known: dict[str, int] = defaultdict(count().__next__)
    codes, lines, declared = array("q"), array("q"), []
    for line, row in records:
        extra = len(row) - len(header)
        row += [""] * -extra
        if not trimmed(row[probability]):
            filled = [cell for cell in map(trimmed, row) if cell]
            if not filled or trimmed(row[0]).startswith(("#", "```")):
                continue
            if not lines and filled == [trimmed(row[places["action"]])]:
                declared += filled
                continue
        elif row[probability] == header[probability] and row[1:] == header[1:]:
            continue  # files joined end to end repeat their header
        split = spills and any(row[i].isdigit() and (extra > 0 or not header[i]) for i in spills)
        if split or (extra > 0 and any(map(trimmed, row[len(header) :]))):
            raise InputError(
                f"Line {line}: it has more cells than the header names. "
                f"Put double quotes around any name or number that contains {separator!r}."
            )
        codes.extend(map(known.__getitem__, pick(row)))
        lines.append(line)
    if not lines:
        raise InputError("The table is empty below its header. Add one row for each outcome.")

    cells, table = list(known), np.asarray(codes).reshape(len(lines), -1)
    columns = {
        name: _column(header[place], cells, table[:, i])
        for i, (name, place) in enumerate(places.items())
    }
    return Sheet(columns, np.asarray(lines), separator, declared)


def _column(title: str, cells: list[str], codes: Integers) -> Column:
    used, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    distinct: dict[str, int] = defaultdict(count().__next__)
    renumbered = np.empty_like(used)
    renumbered[order] = [distinct[trimmed(cells[code])] for code in used[order].tolist()]
    return Column(title, list(distinct), renumbered[inverse])


def _records(lines: Iterator[str], separator: str, first: int) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of the line that it begins on."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first
    unclosed = 'a double quote (") opens here and runs on over other rows. Close or remove it.'
    try:
        for row in reader:
            following = first + reader.line_num
            if following > line + 1 and any(_swallows_rows(cell, separator) for cell in row):
                raise InputError(f"Line {line}: {unclosed}")
            yield line, row
            line = following
    except csv.Error:
        raise InputError(f"Line {line}: a cell is too long, or {unclosed}") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines holds what look like rows. An escaped name is meant."""
    parts = re.split("[\r\n]", cell)
    rows = any(part.count(separator) >= len(COLUMNS) - 1 for part in parts)
    return len(parts) > 1 and rows and not cell.startswith("'")


def _key(title: str) -> str:
    """A column's title without case, punctuation or a unit in brackets."""
    return re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]|[\W_]", "", title.strip().casefold())


def _matches(header: list[str]) -> dict[str, list[int]]:
    """For each known column in the header, the positions that hold its best spelling."""
    keys = [_key(title) for title in header]
    return {
        name: [i for i, key in enumerate(keys) if key == best]
        for name, spellings in _SPELLINGS.items()
        if (best := next((word for word in spellings.split() if word in keys), None))
    }


def _find_header(head: list[str]) -> tuple[int, str]:
    """The index and separator of the first line that names the most of the needed columns."""
    if not any(trimmed(line).strip(",;\t") for line in head):
        raise InputError(f"The file is empty. It needs the header {','.join(COLUMNS)} and rows.")
    most, best = 1, None
    # Spaces come last, so that a title in words is not taken for the header.
    for separators in (",;\t|", " "):
        for index in range(len(head)):
            for separator in separators:
                try:
                    _, row = next(_records(iter(head[index:]), separator, 1))
                except InputError:
                    continue
                found = len(_matches(row).keys() & set(COLUMNS))
                if found == len(COLUMNS):
                    return index, separator
                if found > most:
                    most, best = found, (index, separator)
        if best:
            return best
    raise InputError(f"No header found. Put the line {','.join(COLUMNS)} above the rows.")


def _places(header: list[str], line: int) -> dict[str, int]:
    """Where each column is."""
    matches = _matches(header)
    if "cost" in matches:
        raise InputError(
            f"Line {line}: the column {shown(header[matches['cost'][0]])} is ambiguous, because "
            "rewards are maximised. Put costs in a 'reward' column as negative numbers, "
            "and rename or remove this one."
        )
    if missing := [name for name in COLUMNS if name not in matches]:
        raise InputError(
            f"Line {line}: the header has no column {listed(missing)}. It needs "
            f"{listed(COLUMNS)}, and has {listed([shown(title) for title in header if title])}."
        )
    if repeated := [name for name, places in matches.items() if len(places) > 1]:
        raise InputError(f"Line {line}: several columns are called {repeated[0]}. Keep one.")
    return {name: places[0] for name, places in matches.items()}
