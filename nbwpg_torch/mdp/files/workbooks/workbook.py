"""Finding the model among a workbook's sheets."""

from __future__ import annotations

from pathlib import Path

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.files.grid import Grid
from nbwpg_torch.mdp.files.header import COLUMNS, OUTCOMES
from nbwpg_torch.mdp.files.matrices.blocks import find_blocks, states_in
from nbwpg_torch.mdp.files.matrices.labels import Names
from nbwpg_torch.mdp.files.matrices.outcomes import read_matrices
from nbwpg_torch.mdp.files.table import model_in
from nbwpg_torch.mdp.files.workbooks.sheets import header_on, names_of, read_sheets, table_on
from nbwpg_torch.mdp.model import MDP


def read_workbook(path: Path, start: str | None, sheet: str | None) -> MDP:
    """The model on the sheet that is named, or else on the sheets that are not hidden."""
    return _model(_visible(read_sheets(path, sheet)), start)


def _visible(grids: list[Grid]) -> list[Grid]:
    """Hidden transitions are a draft if one visible sheet holds a model, and else may be needed."""
    if hidden := [grid for grid in grids if grid.hidden and grid.rows]:
        found = {grid: states_in(grid) for grid in grids}
        states = Names(name for names in found.values() for name in names)
        holders = [grid for grid in grids if found[grid] or _has_matrix(grid, states)]
        unseen = [grid for grid in holders if grid.hidden]
        if unseen and len(holders) - len(unseen) != 1:
            raise InputError(
                f"The hidden sheet {names_of(unseen[:1])} holds transitions. "
                "Unhide it, delete it, or choose one sheet with --sheet."
            )
        note(f"Ignoring the hidden sheet{'s' * (len(hidden) > 1)} {names_of(hidden)}.")
    return [grid for grid in grids if not grid.hidden]


def _model(grids: list[Grid], start: str | None) -> MDP:
    grids = [grid for grid in grids if grid.rows]
    tables = [grid for grid in grids if header_on(grid, OUTCOMES) is not None]
    states = {grid.name: states_in(grid) for grid in grids if grids != tables[:1]}
    holders = [grid for grid in grids if grid in tables or states[grid.name]]
    if not holders:
        raise InputError(
            f"No model was found{f' on {names_of(grids)}' * bool(grids)}. Put the titles "
            f"{', '.join(COLUMNS)} above the rows, or label a matrix's rows and columns by state."
        )
    if len(holders) > 1 and any(len(_actions(grid)) > 1 for grid in tables):
        raise InputError(
            f"The sheets {names_of(holders)} each hold a model. Choose one with --sheet."
        )
    if len(holders) > 1 or not tables:
        names = [name for found in states.values() for name in found]
        return model_in(read_matrices(grids, names), start)
    mdp = model_in(table_on(tables[0], OUTCOMES), start)
    if others := [grid for grid in grids if grid is not tables[0]]:
        note(f"Reading the sheet {names_of(tables)}, and ignoring {names_of(others)}.")
    return mdp


def _has_matrix(grid: Grid, states: Names) -> bool:
    """Whether the sheet has a matrix of these states, even one too small for `states_in`."""
    blocks, _ = find_blocks(grid, states)
    return any(states.find(block.header.cells[j]) for block in blocks for j in block.columns)


def _actions(grid: Grid) -> set[str]:
    return set(table_on(grid, OUTCOMES).columns["action"].cells)
