"""Finding the table in a text file: its separator, its header and its rows."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import dropwhile, islice
from typing import NamedTuple

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files.cells import trimmed
from nbwpg_torch.mdp.files.columns import Table, collect, locate
from nbwpg_torch.mdp.files.grid import HEADER_WITHIN, Grid, Row, check_cells
from nbwpg_torch.mdp.files.header import COLUMNS, Schema

SEPARATORS = ",;\t| "
_UNDERLINE = re.compile(r"[-:=+_]{3,}")  # as under the header of a Markdown table


class Header(NamedTuple):
    skipped: int  # lines above it
    separator: str
    complete: bool


def find_header(text: bytes, schema: Schema) -> Header | None:
    """The first line with every needed title, or else the one with most, if it has several."""
    head = list(islice(_lines(text), HEADER_WITHIN))
    fewest, best = len(schema.needed) - 1, None
    # Spaces come last, so that a title in words is not taken for the header.
    for separators in (SEPARATORS[:-1], SEPARATORS[-1]):
        for index in range(len(head)):
            for separator in separators:
                try:
                    _, row = next(_records(iter(head[index:]), separator, 1))
                except InputError:
                    continue  # the line's quotes do not suit this separator
                if not (missing := len(schema.missing(row))):
                    return Header(index, separator, True)
                if missing < fewest:
                    fewest, best = missing, Header(index, separator, False)
        if best:
            break
    return best


def table_in_text(text: bytes, header: Header | None, schema: Schema, advice: str = "") -> Table:
    """The columns of UTF-8 text below a header. `advice` is added if there is none."""
    if header is None:
        titles = ",".join(schema.needed)
        if not any(trimmed(line).strip(",;\t") for line in islice(_lines(text), HEADER_WITHIN)):
            raise InputError(f"The file is empty. It needs the header {titles} and rows.")
        raise InputError(f"No header found. Put the line {titles} above the rows{advice}.")
    skipped, separator, _ = header
    records = _records(islice(_lines(text), skipped, None), separator, skipped + 1)
    line, row = next(records)
    below = dropwhile(lambda record: _is_empty(record[1]), records)
    return collect(row, locate(schema, row, line), below, separator, schema)


def read_grid(text: bytes, separator: str, most: int | None = None) -> Grid:
    """Every cell of UTF-8 text, or of its first rows."""
    rows, total = [], 0
    for line, record in islice(_records(_lines(text), separator, 1), most):
        check_cells(total := total + len(record))
        if not _is_empty(record):
            cells = {column: cell for column, cell in enumerate(map(trimmed, record)) if cell}
            rows.append(Row(line, cells, len(record)))
    return Grid(rows, separator=separator)


def _is_empty(record: list[str]) -> bool:
    return all(map(_UNDERLINE.fullmatch, filter(None, map(trimmed, record))))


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
    """Whether a cell of several lines holds what look like rows, and is no exported name."""
    parts = re.split("[\r\n]", cell)
    rows = any(part.count(separator) >= len(COLUMNS) - 1 for part in parts)
    return len(parts) > 1 and rows and not cell.startswith("'")
