"""Opening a workbook, and finding the model among its sheets."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO
from zipfile import ZipFile

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import listed, shown
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN, Grid, Row, is_number
from nbwpg_torch.mdp.files.header import COLUMNS, needed_columns, places
from nbwpg_torch.mdp.files.matrices.blocks import find_blocks, states_in
from nbwpg_torch.mdp.files.matrices.labels import NAME_COLUMNS, Names
from nbwpg_torch.mdp.files.matrices.outcomes import read_matrices
from nbwpg_torch.mdp.files.spelling import gist
from nbwpg_torch.mdp.files.spreadsheet import Sheet, collect
from nbwpg_torch.mdp.files.table import model_in
from nbwpg_torch.mdp.limits import check_limit
from nbwpg_torch.mdp.model import MDP

_SAVE = "Save it again as .xlsx or .ods, with no password."
_SMALLER = "Copy the model to a workbook of its own, or save it as CSV UTF-8."


def read_workbook(path: Path, start: str | None, sheet: str | None) -> MDP:
    """The model on the sheet that is named, or else on the sheets that are not hidden."""
    check_limit("bytes in a workbook", path.stat().st_size, _SMALLER)
    with path.open("rb") as stream:
        grids = _grids(stream)
    return _model(_visible(grids) if sheet is None else [_named(grids, sheet)], start)


def _named(grids: list[Grid], sheet: str) -> Grid:
    exact = [grid for grid in grids if grid.name == sheet]
    if not (found := exact or [grid for grid in grids if gist(grid.name) == gist(sheet)]):
        raise InputError(f"There is no sheet {shown(sheet)}. It has {_names(grids)}.")
    return found[0]


def _visible(grids: list[Grid]) -> list[Grid]:
    """A hidden sheet is a draft if one other holds the model. Otherwise it may be part of it."""
    if hidden := [grid for grid in grids if grid.hidden and grid.rows]:
        found = {grid: states_in(grid) for grid in grids}
        states = Names(name for names in found.values() for name in names)
        holders = [grid for grid in grids if found[grid] or _has_matrix(grid, states)]
        if (unseen := [grid for grid in holders if grid.hidden]) and len(holders) != len(
            unseen
        ) + 1:
            raise InputError(
                f"The hidden sheet {_names(unseen[:1])} holds transitions. "
                "Unhide it, delete it, or choose one sheet with --sheet."
            )
        note(f"Ignoring the hidden sheet{'s' * (len(hidden) > 1)} {_names(hidden)}.")
    return [grid for grid in grids if not grid.hidden]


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


def _model(grids: list[Grid], start: str | None) -> MDP:
    grids = [grid for grid in grids if grid.rows]
    tables = [grid for grid in grids if _header(grid) is not None]
    states = {grid.name: states_in(grid) for grid in grids if grids != tables[:1]}
    holders = [grid for grid in grids if grid in tables or states[grid.name]]
    if not holders:
        raise InputError(
            f"No model was found{f' on {_names(grids)}' * bool(grids)}. Put the titles "
            f"{', '.join(COLUMNS)} above the rows, or label a matrix's rows and columns by state."
        )
    if len(holders) > 1 and any(len(_actions(grid)) > 1 for grid in tables):
        raise InputError(
            f"The sheets {_names(holders)} each hold a model. Choose one with --sheet."
        )
    if len(holders) > 1 or not tables:
        names = [name for found in states.values() for name in found]
        return model_in(read_matrices(grids, names), start)
    mdp = model_in(_table(tables[0]), start)
    if others := [grid for grid in grids if grid is not tables[0]]:
        note(f"Reading the sheet {_names(tables)}, and ignoring {_names(others)}.")
    return mdp


def _names(grids: list[Grid]) -> str:
    return listed([shown(grid.name) for grid in grids])


def _has_matrix(grid: Grid, states: Names) -> bool:
    """Even one with too few rows to show by itself what the states are."""
    blocks, _ = find_blocks(grid, states)
    return any(states.find(block.header.cells[j]) for block in blocks for j in block.columns)


def _header(grid: Grid) -> int | None:
    """The index of the header of a table that has one row for each outcome."""
    for index, row in enumerate(grid.rows[:-1][:HEADER_WITHIN]):
        if len(needed_columns(list(row.cells.values()))) == len(COLUMNS):
            return index
    return None


def _actions(grid: Grid) -> set[str]:
    return set(_table(grid).columns["action"].cells)


def _table(grid: Grid) -> Sheet:
    first, *rows = grid.rows[_header(grid) :]
    # Cells beyond the last title are remarks, and not a sign that a number has been split.
    header = [first.cells.get(column, "") for column in range(max(first.cells) + 1)]
    where = places(header, grid.line(first))
    return collect(header, where, _records(grid, rows, header, where), "")


def _records(
    grid: Grid, rows: list[Row], header: list[str], where: dict[str, int]
) -> Iterator[tuple[str, list[str]]]:
    for row in rows:
        filled = [column for column in where.values() if column in row.cells]
        alone = filled == [min(where.values())] != [where["action"]]
        if not filled or (alone and not is_number(grid.text(row, filled[0]))):
            continue  # a remark, or a caption between the rows
        record = [row.cells.get(column, "") for column in range(len(header))]
        for name, column in where.items():
            record[column] = (grid.text if name in NAME_COLUMNS else grid.figure)(row, column)
        yield grid.line(row), record
