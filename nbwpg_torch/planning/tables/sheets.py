"""A file's cells as text, and the names and numbers in them."""

import csv
import io
from collections.abc import Callable, Iterable, Mapping
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.cells import trimmed, unescape_cell
from nbwpg_torch.mdp.files.columns import Column, Table, numbers_in
from nbwpg_torch.mdp.files.decoding import decode, looks_misdecoded
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN, Grid, Number, Unreadable
from nbwpg_torch.mdp.files.header import title_key
from nbwpg_torch.mdp.files.workbooks.sheets import WORKBOOKS, read_sheets
from nbwpg_torch.mdp.limits import check_limit
from nbwpg_torch.mdp.model import Floats

ITEM = "item sku itemid itemcode itemno itemnumber skuid productid productcode product article code"
ITEM += " material partnumber part uniqueid id"
_SEPARATORS = ",;\t|"
_TOTALS = ("total", "totals", "grandtotal", "subtotal", "sum")
_UNKNOWN = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?")
SMALLER = "Split the items among several plans, or leave out the oldest sales."


class Sheet(NamedTuple):
    header: list[str]
    line: int  # of the header
    cells: pd.DataFrame  # those below it, by line and by place, with "" for a blank
    separator: str  # blank in a workbook
    is_guessed: bool  # whether the text's encoding had to be assumed

    def places(self, titles: Mapping[str, str]) -> dict[str, int]:
        """Where each column is, of those that are there. `titles` gives its spellings."""
        found = places_in(self.header, titles)
        keys = list(map(title_key, self.header))
        for place in found.values():
            if keys.count(keys[place]) > 1:
                title = shown(self.header[place])
                raise InputError(f"Line {self.line}: two columns are called {title}. Keep one.")
        return found

    def names(self, cells: pd.Series) -> pd.Series:
        names = each_distinct(cells, lambda cell: str(unescape_cell(cell)))
        for name in filter(looks_misdecoded, names.unique() if self.is_guessed else ()):
            line = (names == name).idxmax()
            raise InputError(f"Line {line}: a name reads {shown(name)}. Save it as CSV UTF-8.")
        return names

    def numbers(self, columns: Mapping[str, pd.Series]) -> dict[str, Floats]:
        """NaN where a cell is empty. The columns settle the decimal mark together."""
        filled, table = {}, {}
        for title, cells in columns.items():
            filled[title] = ~each_distinct(cells, lambda x: x.lower() in _UNKNOWN).to_numpy(bool)
            if len(cells := cells[filled[title]]):
                codes, distinct = pd.factorize(cells.map(_exact) if not self.separator else cells)
                table[title] = Column(title, list(distinct), codes, cells.index.to_numpy())
        found = {title: np.full(len(flags), np.nan) for title, flags in filled.items()}
        for title, values in numbers_in(Table(table, self.separator, [], []), table).items():
            found[title][filled[title]] = values
            if (is_huge := abs(values) > 1e12).any():
                line = table[title].lines[is_huge.argmax()]
                raise InputError(f"Line {line}: the {title} is too large to be right.")
        return found


def read_sheet(path: Path, header_in: Callable[[list[list[str]]], int | None], need: str) -> Sheet:
    """The table whose header `header_in` finds among the first rows. Call it within `reading`."""
    check_limit("bytes in a planner's table", path.stat().st_size, SMALLER)
    if not path.name.lower().endswith(WORKBOOKS):
        sheets = [_in_text(*decode(path.read_bytes(), None), header_in)]
    else:
        sheets = [_on_grid(grid, header_in) for grid in read_sheets(path) if not grid.hidden]
    if len(found := [sheet for sheet in sheets if sheet]) > 1:
        raise InputError("Several sheets hold such a table. Hide all but one.")
    if not found:
        raise InputError(f"No header found. {need}")
    # A line with one cell is a remark, and files that were joined repeat their header.
    cells = (sheet := found[0]).cells
    is_header = (cells.iloc[:, 1:] == sheet.header[1:]).all(axis=1)
    if (cells := cells[((cells != "").sum(axis=1) > 1) & ~is_header]).empty:
        raise InputError("The table is empty below its header. Add its rows.")
    return sheet._replace(cells=cells)


def places_in(header: list[str], titles: Mapping[str, str]) -> dict[str, int]:
    """Each column's place, by the first of its spellings that the header has."""
    keys = list(map(title_key, header))
    return {
        name: keys.index(best)
        for name, spellings in titles.items()
        if (best := next((word for word in spellings.split() if word in keys), None))
    }


def is_total(cell: str) -> bool:
    return title_key(cell) in _TOTALS


def each_distinct(cells: pd.Series, function: Callable[[str], Any]) -> pd.Series:
    """As `map`, with one call for each distinct cell."""
    codes, distinct = pd.factorize(cells)
    return pd.Series(np.array(list(map(function, distinct)), object)[codes], cells.index, object)


def _exact(cell: str) -> str:
    return cell.exact if isinstance(cell, Number) else cell


def _in_text(text: bytes, is_guessed: bool, header_in: Callable[..., int | None]) -> Sheet | None:
    check_limit("lines in a planner's table", max(text.count(b"\n"), text.count(b"\r")), SMALLER)
    lines = list(islice(io.TextIOWrapper(io.BytesIO(text), "utf-8", newline=""), HEADER_WITHIN))
    for separator in sorted(_SEPARATORS, key=lambda x: -sum(x in line for line in lines)):
        options: Any = {"delimiter": separator, "skipinitialspace": True}
        try:
            reader = csv.reader(lines, **options)
            rows = [([trimmed(cell) for cell in row], reader.line_num) for row in reader]
            if (index := header_in([row for row, _ in rows])) is None:
                continue
            header, line = rows[index]
            # The spare columns catch the second half of a number whose comma was not quoted.
            places = range(len(header) + 8)
            options |= {"names": places, "index_col": False, "skip_blank_lines": False}
            cells = pd.read_csv(io.BytesIO(text), dtype=object, na_filter=False, **options)
        except (csv.Error, pd.errors.ParserError) as error:
            raise InputError(f"It is not a table: {error}. Look for a stray quote.") from None
        cells = cells.iloc[index + 1 :].set_axis(range(line + 1, line + len(cells) - index))
        cells = cells.apply(each_distinct, args=(trimmed,))
        width = max(place for place, title in enumerate(header) if title) + 1
        if (spills := (cells.iloc[:, width:] != "").any(axis=1) & (cells[1] != "")).any():
            raise InputError(
                f"Line {spills.idxmax()}: it has more cells than the header names. "
                f"Put double quotes around any name or number that contains {separator!r}."
            )
        return Sheet(header[:width], line, cells.iloc[:, :width], separator, is_guessed)
    return None


def _on_grid(grid: Grid, header_in: Callable[..., int | None]) -> Sheet | None:
    def listed(cells: dict[int, str], places: Iterable[int]) -> list[str]:
        return [cells.get(place, "") for place in places]

    head = [listed(x.cells, range(max(x.cells) + 1)) for x in grid.rows[:HEADER_WITHIN] if x.cells]
    if (index := header_in(head)) is None:
        return None
    header, (first, *rows) = head[index], [row for row in grid.rows if row.cells][index:]
    check_limit("cells", len(rows) * len(header), SMALLER)
    for row in rows:  # a formula that was never worked out must not pass for an unknown
        for place, cell in row.cells.items():
            if isinstance(cell, Unreadable) and place < len(header):
                grid.text(row, place)
    table = [listed(row.cells, range(len(header))) for row in rows]
    cells = pd.DataFrame(table, [row.line for row in rows], range(len(header)), object)
    return Sheet(header, first.line, cells, "", False)
