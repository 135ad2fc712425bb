"""Finding the table in a saved sheet: its separator, its header and its rows."""

from __future__ import annotations

import csv
import io
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count, islice
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import Integers, shown
from nbwpg_torch.mdp.files.cells import trimmed
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN, Grid, Row, check_cells
from nbwpg_torch.mdp.files.header import COLUMNS, needed_columns, places

SEPARATORS = ",;\t| "
_RULE = re.compile(r"[-:=+_]{3,}")  # as under the header of a Markdown table


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, trimmed and in order of appearance, and each row's among them."""

    title: str
    cells: list[str]
    codes: Integers  # [rows]
    lines: NDArray[Any]  # [rows] where each cell is: a line's number, or that and its sheet

    def fault(self, code: int, problem: str) -> InputError:
        """An error at the first line that holds `cells[code]`."""
        return InputError(f"Line {self.lines[np.argmax(self.codes == code)]}: {problem}")


@dataclass(frozen=True)
class Sheet:
    """The rows of a table, by column."""

    columns: dict[str, Column]
    separator: str  # blank in a workbook
    declared_actions: list[str]  # from rows that hold only an action, above the first outcome
    ignored: list[str]  # the other columns

    @property
    def lines(self) -> NDArray[Any]:
        """[rows] where each row begins in the file."""
        return self.columns["state"].lines


def has_header(text: bytes) -> bool:
    """Whether UTF-8 text has all the titles of a table with one row for each outcome."""
    return _find_header(list(islice(_lines(text), HEADER_WITHIN)))[0] == len(COLUMNS)


def read_sheet(text: bytes) -> Sheet:
    """Split UTF-8 text into the columns that a model needs."""
    stream = _lines(text)
    head = list(islice(stream, HEADER_WITHIN))
    if not any(trimmed(line).strip(",;\t") for line in head):
        raise InputError(f"The file is empty. It needs the header {','.join(COLUMNS)} and rows.")
    found, skipped, separator = _find_header(head)
    if not found:
        raise InputError(
            f"No header found. Put the line {','.join(COLUMNS)} above the rows, "
            "or label a matrix's rows and columns by state."
        )
    records = _records(chain(head[skipped:], stream), separator, skipped + 1)
    line, header = next(records)
    return collect(header, places(header, line), records, separator)


def read_grid(text: bytes, separator: str, most: int | None = None) -> Grid:
    """Every cell of UTF-8 text, or of its first rows."""
    rows, total = [], 0
    for line, record in islice(_records(_lines(text), separator, 1), most):
        check_cells(total := total + len(record))
        cells = {column: cell for column, cell in enumerate(map(trimmed, record)) if cell}
        if not all(map(_RULE.fullmatch, cells.values())):
            rows.append(Row(line, cells, len(record)))
    return Grid(rows, separator=separator)


def sheet_of(
    titles: list[str], records: list[list[tuple[str, str]]], separator: str, ignored: list[str]
) -> Sheet:
    """From rows whose cells each come with their own line."""
    columns = {}
    for title, pairs in zip(titles, zip(*records, strict=True), strict=True):
        cells, lines = zip(*pairs, strict=True)
        columns[title] = _column(title, list(cells), np.arange(len(cells)), np.array(lines, object))
    return Sheet(columns, separator, [], ignored)


def collect(
    header: list[str],
    where: dict[str, int],
    records: Iterable[tuple[Any, list[str]]],
    separator: str,
) -> Sheet:
    """Gather the rows below a header, each given with its line, into columns."""
    pick, probability = itemgetter(*where.values()), where.get("probability", where.get("rate", 0))
    # Where the second half of 2,5 or 1,000 would land if its comma were read as a separator.
    spills = {i + 1 for name, i in where.items() if name not in (*COLUMNS[:3], "start")}
    spills = spills - {*where.values(), len(header)} if separator == "," else set()
    ignored: list[str] = []

    # Each distinct cell is stored once, so a row costs a few integers.
    known: dict[str, int] = defaultdict(count().__next__)
    codes, declared = array("q"), []
    lines: Any = array("q") if separator else []
    for line, row in records:
        extra = len(row) - len(header)
        row += [""] * -extra
        if not trimmed(row[probability]):
            filled = [cell for cell in map(trimmed, row) if cell]
            if not filled or trimmed(row[0]).startswith(("#", "```")):
                continue
            if not lines and filled == [trimmed(row[where["action"]])]:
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
        if not lines:
            others = (i for i in range(len(header)) if i not in where.values())
            ignored = [
                shown(header[i]) if trimmed(header[i]) else f"number {i + 1}"
                for i in others
                if trimmed(header[i] + row[i])
            ]
        codes.extend(map(known.__getitem__, pick(row)))
        lines.append(line)
    if not lines:
        raise InputError("The table is empty below its header. Add one row for each outcome.")

    cells, table = list(known), np.asarray(codes).reshape(len(lines), -1)
    lines = np.asarray(lines, None if separator else object)
    columns = {
        name: _column(header[place], cells, table[:, i], lines)
        for i, (name, place) in enumerate(where.items())
    }
    return Sheet(columns, separator, declared, ignored)


def _column(title: str, cells: list[str], codes: Integers, lines: NDArray[Any]) -> Column:
    used, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    distinct: dict[str, int] = defaultdict(count().__next__)
    renumbered = np.empty_like(used)
    renumbered[order] = [distinct[trimmed(cells[code])] for code in used[order].tolist()]
    return Column(title, list(distinct), renumbered[inverse], lines)


def _lines(text: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(text), "utf-8", newline="")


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


def _find_header(head: list[str]) -> tuple[int, int, str]:
    """How many needed columns the best line names, and that line's index and separator."""
    most, best = 1, None
    # Spaces come last, so that a title in words is not taken for the header.
    for separators in (SEPARATORS[:-1], SEPARATORS[-1]):
        for index in range(len(head)):
            for separator in separators:
                try:
                    _, row = next(_records(iter(head[index:]), separator, 1))
                except InputError:
                    continue
                found = len(needed_columns(row))
                if found == len(COLUMNS):
                    return found, index, separator
                if found > most:
                    most, best = found, (index, separator)
        if best:
            return most, *best
    return 0, 0, ""
