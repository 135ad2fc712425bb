"""Opening a workbook, and finding a table on one of its sheets."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO
from zipfile import ZipFile

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import listed, shown
from nbwpg_torch.mdp.files.columns import Table, collect, locate
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN, Grid, Line, is_number
from nbwpg_torch.mdp.files.header import Schema
from nbwpg_torch.mdp.files.spelling import gist
from nbwpg_torch.mdp.limits import check_limit

WORKBOOKS = (".xlsx", ".xlsm", ".ods")
_SAVE = "Save it again as .xlsx or .ods, with no password."
_SMALLER = "Copy the table to a workbook of its own, or save it as CSV UTF-8."


def read_sheets(path: Path, sheet: str | None = None) -> list[Grid]:
    """Every sheet, or only the one that is named, which then does not count as hidden."""
    check_limit("bytes in a workbook", path.stat().st_size, _SMALLER)
    with path.open("rb") as stream:
        grids = _grids(stream)
    if sheet is None:
        return grids
    exact = [grid for grid in grids if grid.name == sheet]
    if not (found := exact or [grid for grid in grids if gist(grid.name) == gist(sheet)]):
        raise InputError(f"There is no sheet {shown(sheet)}. It has {names_of(grids)}.")
    return [replace(found[0], hidden=False)]


def _grids(stream: BinaryIO) -> list[Grid]:
    # The readers are imported here, since together they would slow the start of every command.
    from nbwpg_torch.mdp.files.workbooks.ods import read_ods
    from nbwpg_torch.mdp.files.workbooks.xlsx import read_xlsx

    try:
        with ZipFile(stream) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_limit("bytes in a workbook", size, f"That is its size unpacked. {_SMALLER}")
            read = read_ods if "content.xml" in archive.namelist() else read_xlsx
        stream.seek(0)
        with warnings.catch_warnings(action="ignore"):  # they are about styles and extensions
            return read(stream)
    except InputError:
        raise
    except Exception as error:  # the readers have no one exception for damaged files
        raise InputError(f"This cannot be read as a workbook ({error}). {_SAVE}") from None


def names_of(grids: list[Grid]) -> str:
    return listed([shown(grid.name) for grid in grids])


def header_on(grid: Grid, schema: Schema) -> int | None:
    """The index of the first row that has every needed title, and rows below it."""
    for index, row in enumerate(grid.rows[:-1][:HEADER_WITHIN]):
        if not schema.missing(list(row.cells.values())):
            return index
    return None


def table_on(grid: Grid, schema: Schema) -> Table:
    """The columns below the header that `header_on` finds."""
    first, *rows = grid.rows[header_on(grid, schema) :]
    # Cells beyond the last title are remarks, and not a sign that a number has been split.
    header = [first.cells.get(column, "") for column in range(max(first.cells) + 1)]
    where = locate(schema, header, grid.line(first))

    def records() -> Iterator[tuple[Line, list[str]]]:
        for row in rows:
            filled = [column for column in where.values() if column in row.cells]
            alone = len(where) > 1 and filled == [min(where.values())] != [where.get("action")]
            if not filled or (alone and not is_number(grid.text(row, filled[0]))):
                continue  # a remark, or a caption between the rows
            record = [row.cells.get(column, "") for column in range(len(header))]
            for name, column in where.items():
                is_text = name not in schema.numbers and not schema.exact
                record[column] = (grid.text if is_text else grid.figure)(row, column)
            yield grid.line(row), record

    return collect(header, where, records(), "", schema)
