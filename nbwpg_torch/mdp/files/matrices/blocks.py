"""Finding the blocks on a sheet: each has a row of titles, and a state on every row below."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from nbwpg_torch.mdp.files.cells import unescape_cell
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN, Grid, Row, Unreadable, is_number
from nbwpg_torch.mdp.files.header import NAME_COLUMNS, column_called, columns_among
from nbwpg_torch.mdp.files.matrices.labels import Names

_MOST_CAPTIONS = 3  # rows above a block


@dataclass(frozen=True, eq=False)
class Block:
    grid: Grid
    header: Row
    keys: dict[str, int]  # the column of the state, and of any action and next state
    columns: list[int]  # the block's other columns that have a title
    captions: list[dict[int, str]]  # the rows above it, nearest first
    rows: list[Row] = field(default_factory=list)

    def captions_of(self, column: int) -> list[str]:
        """A caption covers the columns to its right, as far as the next one."""
        texts = []
        for cells in self.captions:
            left = [j for j in cells if j <= column]
            if left or len(cells) == 1:  # a lone caption may be centred
                texts.append(cells[max(left or cells)])
        return texts


def states_in(grid: Grid) -> list[str]:
    """The states that head both a row and a column. A sheet without transitions has none."""
    found: list[str] = []
    for index, header in enumerate(grid.rows[:-1][:HEADER_WITHIN]):
        titled, rows = columns_among(header.cells), grid.rows[index + 1 :]
        if grid.name and {"state", "next_state"} <= titled.keys():
            found += (key for _, key in _keys(rows, titled["state"]))
        columns = [titled["state"]] if "state" in titled else []
        for column in dict.fromkeys([*columns, *islice(rows[0].cells, 2)]):
            found += _shared_names(header, rows, column)
    return found


def _shared_names(header: Row, rows: list[Row], column: int) -> list[str]:
    """The titles that are also in `column`, if there are enough of them to make a matrix."""
    titles = [cell for j, cell in header.cells.items() if j != column]
    numbers, numbered = sum(map(is_number, titles)), is_number(rows[0].cells.get(column, ""))
    corner = header.cells.get(column, "")
    if is_number(corner) if numbered else 2 * numbers >= len(titles):
        return []  # this row holds values, so it is no header
    keys = list(_keys(rows, column))
    names = Names(key for _, key in keys)
    named = dict.fromkeys(name for title in titles if (name := names.within(title)[0]))
    adjacent = {names.find(key) for i, (line, key) in enumerate(keys) if line == keys[0][0] + i}
    least = 1 if len(names.exact) == 1 and column_called(corner) == "state" else 2
    if len(named) < least or 2 * len(adjacent & named.keys()) < len(adjacent):
        return []
    return [name for name in named if column_called(name) != "state" or len(name) == 1]


def _keys(rows: list[Row], column: int) -> Iterator[tuple[int, str]]:
    """The line and the cell in `column`, for each row that holds a number beside it."""
    for row in rows:
        if column in row.cells and any(_is_figure(c) for j, c in row.cells.items() if j != column):
            yield row.line, row.cells[column]


def _is_figure(cell: str) -> bool:
    return isinstance(cell, Unreadable) or is_number(cell)


def find_blocks(grid: Grid, states: Names) -> tuple[list[Block], list[Row]]:
    """The blocks, and what is left of the rows once they are taken out."""
    free = [Row(row.line, dict(row.cells), row.width) for row in grid.rows]
    blocks = []
    for index, header in enumerate(free[:-1]):
        if not header.cells or _heads_a_matrix(free[index + 1 : index + 3], states):
            continue
        keys = _key_columns(header, free[index + 1], states)
        ends = [*keys[1:], max(header.cells) + 1]
        for key, end in zip(keys, ends, strict=False):
            # Columns to the left of the states join the block only if the states have a title.
            leftwards = key == keys[0] and column_called(header.cells.get(key, "")) == "state"
            span = range(min(header.cells) if leftwards else key, end)
            block = _block(grid, free, index, key, span, states)
            _take_rows(block, islice(free, index + 1, None), states)
            if block.rows:
                blocks.append(block)
                for column in span:
                    header.cells.pop(column, None)
    return blocks, [row for row in free if row.cells]


def _heads_a_matrix(rows: list[Row], states: Names) -> bool:
    """Whether the first of two rows is a header, so that the row above it is only a caption."""
    if len(rows) < 2 or not (keys := _key_columns(rows[0], rows[1], states)):
        return False
    titles = (cell for j, cell in rows[0].cells.items() if j != keys[0])
    return len(set(map(states.find, titles)) - {None}) > 1


def _key_columns(header: Row, below: Row, states: Names) -> list[int]:
    """The columns that hold states below this header. Each begins a block."""
    titles = {j: cell for j, cell in header.cells.items() if not states.find(cell)}
    titled = [j for j in titles if column_called(titles[j]) == "state" and j in below.cells]
    if not any(map(_is_figure, below.cells.values())) and not states.find(_first(below)):
        return []
    keys = list(titled)
    for j, cell in below.cells.items():
        corner = header.cells.get(j, "")
        if j in titled or not states.find(cell) or states.find(corner):
            continue
        if is_number(corner) and is_number(cell):
            continue
        apart = j - 1 not in header.cells and j - 1 not in below.cells
        again = not is_number(cell) and states.find(header.cells.get(j + 1))
        if (apart or not keys or again) and column_called(corner) != "action":
            keys.append(j)
    last = max(header.cells, default=0)
    return sorted(j for j in keys if j in titled or j < last)


def _first(row: Row) -> str:
    return next(iter(row.cells.values()), "")


def _block(grid: Grid, free: list[Row], index: int, key: int, span: range, states: Names) -> Block:
    header = grid.rows[index]
    titles = {j: grid.text(header, j) for j in free[index].cells if j in span and j != key}
    keys = {"state": key}
    for name, j in columns_among({j: t for j, t in titles.items() if not states.find(t)}).items():
        if name in NAME_COLUMNS[1:] and len(titles[j]) > 1:  # a column `A` may be an action's
            keys[name] = j
    captions = []
    for above in range(index - 1, max(index - 1 - _MOST_CAPTIONS, -1), -1):
        cells = {j: cell for j, cell in grid.rows[above].cells.items() if j in span}
        if not cells.keys() <= free[above].cells.keys():
            break  # it is part of another block
        captions += [cells] * bool(cells)
    return Block(grid, header, keys, [j for j in titles if j not in keys.values()], captions)


def _take_rows(block: Block, rows: Iterator[Row], states: Names) -> None:
    """Move rows into the block, up to the next caption or header."""
    own, line = [*block.keys.values(), *block.columns], block.header.line
    for row in rows:
        cells = {j: row.cells[j] for j in own if j in row.cells}
        if not cells or (_first(row).startswith("# ") and not states.find(_first(row))):
            continue
        if not _belongs(block, cells, states, after_gap=row.line > line + 1):
            return
        _refuse_split_number(block, row)
        block.rows.append(Row(line := row.line, cells))
        for column in cells:
            del row.cells[column]


def _belongs(block: Block, cells: dict[int, str], states: Names, after_gap: bool) -> bool:
    """A row of numbers joins even with an unknown state, so that a misspelling gets refused."""
    key = cells.get(block.keys["state"], "")
    values = {j: cells[j] for j in block.columns if j in cells}
    if states.find(key):
        return bool(values) or not after_gap
    titles = {j: block.header.cells[j] for j in block.columns if states.find(block.header.cells[j])}
    repeats = len(titles) > 1 and all(unescape_cell(values.get(j, "")) == titles[j] for j in titles)
    named = "action" in block.keys and block.keys["action"] in cells and len(values) > 1
    return not repeats and (named or not after_gap) and any(map(_is_figure, values.values()))


def _refuse_split_number(block: Block, row: Row) -> None:
    """Between commas, the second half of 2,5 or 1,000 would land in the next column."""
    header = block.header
    if block.grid.separator == "," and any(
        row.cells.get(j + 1, "").isdigit()
        and (row.width > header.width or (j + 1 not in header.cells and j + 2 not in header.cells))
        for j in block.columns[-2:]
    ):
        advice = "Put double quotes around any name or number that contains ','."
        raise block.grid.fault(row, f"it has more cells than the header names. {advice}")
