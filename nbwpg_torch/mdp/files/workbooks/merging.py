"""From the cells that a reader finds to a sheet's rows."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from typing import NamedTuple

from nbwpg_torch.mdp.files.grid import Number, Row, Unreadable, check_cells

UNSAVED = Unreadable(
    "holds a formula with no saved value. Open the workbook in Excel or LibreOffice, "
    "recalculate it, and save it."
)
_COVERED = Unreadable("is merged with the number to its left. Unmerge them, and fill in each.")


class Merge(NamedTuple):
    lines: range
    columns: range


def error(code: str) -> Unreadable:
    return Unreadable(f"shows the error {code[:20]}. Correct its formula.")


def rows_of(cells: dict[int, dict[int, str]], merges: list[Merge]) -> list[Row]:
    """A cell that is merged downwards counts on each of its rows that holds anything else."""
    lines, count = sorted(line for line in cells if cells[line]), 0
    for down, across in merges:
        if (value := cells.get(down.start, {}).get(across.start)) is None:
            continue
        covered = across[1:] if isinstance(value, Number) else ()
        filled = lines[bisect_left(lines, down.start) : bisect_right(lines, down.stop - 1)]
        check_cells(count := count + len(filled) * len(across))
        for line in filled:
            for column in across:  # merging can hide old values, which must not be read
                cells[line].pop(column, None)
            cells[line] |= {across.start: value} | dict.fromkeys(covered, _COVERED)
    return [Row(line, dict(sorted(cells[line].items()))) for line in lines]
