"""The rows below a header, gathered into columns of names and of numbers."""

from __future__ import annotations

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import Floats, Integers, listed, shown
from nbwpg_torch.mdp.files.cells import readings, trimmed, unescape_cell
from nbwpg_torch.mdp.files.decoding import looks_misdecoded
from nbwpg_torch.mdp.files.grid import Line
from nbwpg_torch.mdp.files.header import Schema

_CHANCES = ("probability", "start")


@dataclass(frozen=True)
class Column:
    """A column's distinct cells, trimmed and in order of appearance, and each row's among them."""

    title: str
    cells: list[str]
    codes: Integers  # [rows]
    lines: NDArray[Any]  # [rows] a line's number in a text file, and a Line in a workbook

    def texts(self) -> list[str]:
        """[rows] each cell as a name."""
        names = list(map(unescape_cell, self.cells))
        return [names[code] for code in self.codes.tolist()]

    def fault(self, code: int, problem: str) -> InputError:
        """An error at the first line that holds `cells[code]`."""
        return InputError(f"Line {self.lines[np.argmax(self.codes == code)]}: {problem}")


@dataclass(frozen=True)
class Table:
    """The rows of a table, by column."""

    columns: dict[str, Column]
    separator: str  # blank in a workbook
    declared_actions: list[str]  # from rows that hold only an action, above the first outcome
    ignored: list[str]  # the other columns

    @property
    def lines(self) -> NDArray[Any]:
        """[rows] where each row begins in the file."""
        return next(iter(self.columns.values())).lines

    def refuse_garbled(self, names: Iterable[str]) -> None:
        """Check these columns of a file that was only assumed to be in Windows-1252."""
        for column in (self.columns[name] for name in names if name in self.columns):
            for code, cell in enumerate(column.cells):
                if looks_misdecoded(cell):
                    raise column.fault(
                        code,
                        f"the file is not UTF-8, and as Windows-1252 a name reads {shown(cell)}. "
                        "Save it as CSV UTF-8, or for a model pass its --encoding (such as cp1252, "
                        "cp1250, cp1251 or mac_roman).",
                    )


def table_of(
    titles: list[str], records: list[list[tuple[str, Line]]], separator: str, ignored: list[str]
) -> Table:
    """From rows whose cells each come with their own line."""
    columns = {}
    for title, pairs in zip(titles, zip(*records, strict=True), strict=True):
        cells, lines = zip(*pairs, strict=True)
        columns[title] = _column(title, list(cells), np.arange(len(cells)), np.array(lines, object))
    return Table(columns, separator, [], ignored)


def locate(schema: Schema, header: list[str], line: int | Line) -> dict[str, int]:
    """Where the schema's columns are in a header, which must have all that are needed."""
    if missing := schema.missing(header):
        raise InputError(
            f"Line {line}: the header has no column {listed(missing)}. It needs "
            f"{schema}, and has {listed([shown(t) for t in header if t])}."
        )
    try:
        return schema.places(header)
    except InputError as error:
        raise InputError(f"Line {line}: {error}") from None


def collect(
    header: list[str],
    where: dict[str, int],
    records: Iterable[tuple[Any, list[str]]],
    separator: str,
    schema: Schema,
) -> Table:
    """Gather the rows below a header, each given with its line, into columns."""
    places, numbers = list(where.values()), [name for name in schema.numbers if name in where]
    # A row that fills this column is data, and any other may be a note.
    key = where[numbers[0] if numbers else schema.needed[-1]]
    # Where the second half of 2,5 or 1,000 would land if its comma were read as a separator.
    spills = {key + 1, *(where[name] + 1 for name in numbers if name != "start")}
    spills = spills - {*places, len(header)} if separator == "," else set()
    ignored: list[str] = []

    # Each distinct cell is stored once, so a row costs a few integers.
    known: dict[str, int] = defaultdict(count().__next__)
    codes, declared = array("q"), []
    lines: Any = array("q") if separator else []
    for line, row in records:
        extra = len(row) - len(header)
        row += [""] * -extra
        if not trimmed(row[key]):
            filled = [cell for cell in map(trimmed, row) if cell]
            if not filled or trimmed(row[0]).startswith(("#", "```")):
                continue
            if not lines and "action" in where and filled == [trimmed(row[where["action"]])]:
                declared += filled
                continue
        elif row[key] == header[key] and row[1:] == header[1:]:
            continue  # files joined end to end repeat their header
        elif not numbers and row[0].startswith("# "):
            continue  # a note that holds the separator, which could pass for a row of names
        split = spills and any(row[i].isdigit() and (extra > 0 or not header[i]) for i in spills)
        if split or (extra > 0 and any(map(trimmed, row[len(header) :]))):
            raise InputError(
                f"Line {line}: it has more cells than the header names. "
                f"Put double quotes around any name or number that contains {separator!r}."
            )
        if not lines:
            others = (i for i in range(len(header)) if i not in places)
            ignored = [
                shown(header[i]) if trimmed(header[i]) else f"number {i + 1}"
                for i in others
                if trimmed(header[i] + row[i])
            ]
        codes.extend([known[row[i]] for i in places])
        lines.append(line)
    if not lines:
        raise InputError("The table is empty below its header. Add its rows.")

    cells, table = list(known), np.asarray(codes).reshape(len(lines), -1)
    lines = np.asarray(lines, None if separator else object)
    columns = {
        name: _column(header[place], cells, table[:, i], lines)
        for i, (name, place) in enumerate(where.items())
    }
    return Table(columns, separator, declared, ignored)


def _column(title: str, cells: list[str], codes: Integers, lines: NDArray[Any]) -> Column:
    used, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    order = np.argsort(first)
    distinct: dict[str, int] = defaultdict(count().__next__)
    renumbered = np.empty_like(used)
    renumbered[order] = [distinct[trimmed(cells[code])] for code in used[order].tolist()]
    return Column(title, list(distinct), renumbered[inverse], lines)


def numbers_in(
    table: Table, names: Iterable[str], possible: Callable[[str, Floats], Any] | None = None
) -> dict[str, Floats]:
    """[rows] for each of these columns. The other cells decide what 1,234 or 1.234 means.

    If they do not, `possible` may: it tells which numbers a column could hold.
    """
    values = {title: _readings(table, title) for title in names if title in table.columns}
    # The decimal marks, 0 for a point and 1 for a comma, that some cell cannot be read without.
    marks = {
        mark
        for both in values.values()
        for mark in (0, 1)
        if (np.isnan(both[:, 1 - mark]) & ~np.isnan(both[:, mark])).any()
    }
    result: dict[str, Floats] = {}
    for title, both in values.items():
        if possible and len(marks) != 1:
            fits = possible(title, both)
            both = np.where(fits[:, ::-1] & ~fits, np.nan, both)
        column, (point, comma) = table.columns[title], both.T
        ambiguous = np.flatnonzero((point < comma) | (point > comma)).tolist()
        for code in ambiguous if len(marks) != 1 else ():
            cell = column.cells[code]
            # Where commas separate the cells, a point is a decimal point.
            if table.separator != "," or "," in cell or 1 in marks:
                problem = (
                    f"the {title} {shown(cell)} could be {point[code]:g} or {comma[code]:g}, and "
                    "the other numbers do not settle the decimal mark. Remove the thousands "
                    "separator, or add a zero after the decimals."
                )
                raise column.fault(code, problem)
        chosen, other = (comma, point) if marks == {1} else (point, comma)
        result[title] = np.where(np.isnan(chosen), other, chosen)[column.codes]
    return result


def _readings(table: Table, title: str) -> Floats:
    """[cells, 2] the values under a decimal point and a decimal comma; NaN where impossible."""
    column = table.columns[title]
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
