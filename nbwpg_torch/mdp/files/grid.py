"""The cells of one sheet or text file, before anything is known of what they mean."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from typing import Self

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.cells import readings
from nbwpg_torch.mdp.limits import check_limit

HEADER_WITHIN = 200  # rows


class Number(str):
    """A workbook's number. Its text is what a spreadsheet shows, since it may be a name."""

    exact: str  # such as 125e-2, which has no decimal mark to be mistaken for a thousands mark

    def __new__(cls, value: float, percent: bool = False) -> Self:
        scale, sign = (2, "%") if percent else (0, "")
        self = super().__new__(cls, f"{value * 10**scale + 0:.15g}{sign}")
        negative, digits, exponent = Decimal(repr(value)).scaleb(scale).as_tuple()
        self.exact = f"{'-' * negative}{''.join(map(str, digits))}e{exponent}{sign}"
        return self


class Unreadable(str):
    """A workbook's cell that has no value. It is refused only if it is needed."""

    problem: str

    def __new__(cls, problem: str) -> Self:
        self = super().__new__(cls, "#?")
        self.problem = problem
        return self


@dataclass(frozen=True, slots=True)
class Line:
    """Where a row is. It prints as what follows the word `line` in a message."""

    number: int
    sheet: str

    def __int__(self) -> int:
        return self.number

    def __str__(self) -> str:
        return f"{self.number} of sheet {shown(self.sheet)}" if self.sheet else str(self.number)


@dataclass(frozen=True)
class Row:
    line: int
    cells: dict[int, str]  # by column from 0, left to right, trimmed, and without the blank ones
    width: int = 0  # in a text file, how many cells the line has, blank or not


@dataclass(frozen=True, eq=False)
class Grid:
    rows: list[Row]  # without the blank ones
    name: str = ""  # of a workbook's sheet
    separator: str = ""  # of a text file
    hidden: bool = False

    def line(self, row: Row) -> Line:
        return Line(row.line, self.name)

    def fault(self, row: Row, problem: str) -> InputError:
        return InputError(f"Line {self.line(row)}: {problem}")

    def text(self, row: Row, column: int) -> str:
        """A cell that is needed as text, and so must be readable."""
        cell = row.cells.get(column, "")
        if isinstance(cell, Unreadable):
            raise self.fault(row, f"the cell {_letters(column)}{row.line} {cell.problem}")
        return cell

    def figure(self, row: Row, column: int) -> str:
        """A cell that is needed as a number, with all its digits."""
        cell = self.text(row, column)
        return cell.exact if isinstance(cell, Number) else cell


def check_cells(count: int) -> None:
    check_limit("cells", count, "Save the model as a CSV file, with one row for each outcome.")


def is_number(cell: str) -> bool:
    # Most cells are plain, and need no closer reading.
    plain = isinstance(cell, Number) or (cell.isascii() and cell.replace(".", "", 1).isdigit())
    return plain or readings(cell) != (None, None)


def _letters(column: int) -> str:
    """A, B, ... Z, AA, AB, ..."""
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)
