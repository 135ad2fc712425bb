"""Reading chosen columns from any table, in a text file or a workbook."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files.columns import Table
from nbwpg_torch.mdp.files.decoding import decode
from nbwpg_torch.mdp.files.header import Schema
from nbwpg_torch.mdp.files.text import find_header, table_in_text
from nbwpg_torch.mdp.files.workbooks.sheets import (
    WORKBOOKS,
    header_on,
    names_of,
    read_sheets,
    table_on,
)
from nbwpg_torch.mdp.limits import check_limit


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in whatever goes wrong while it is read."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("This is a folder or a device. Name a file.")
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def table_bytes(path: Path) -> bytes:
    check_limit("bytes in a table", path.stat().st_size)
    return path.read_bytes()


def read_columns(
    path: Path, *schemas: Schema, encoding: str | None = None, sheet: str | None = None
) -> Table:
    """The columns of the first schema that fits, for `Column.texts` and `numbers_in`.

    Call it within `reading`.
    """
    if not path.name.lower().endswith(WORKBOOKS):
        text, assumed = decode(table_bytes(path), encoding)
        schema = next((x for x in schemas if _has_header(text, x)), schemas[0])
        table = table_in_text(text, find_header(text, schema), schema)
        if assumed:
            table.refuse_garbled(schema.names)
        return table
    grids = [grid for grid in read_sheets(path, sheet) if not grid.hidden]
    for schema in schemas:
        found = [grid for grid in grids if header_on(grid, schema) is not None]
        if len(found) > 1:
            raise InputError(
                f"The sheets {names_of(found)} each hold such a table. Hide all but one."
            )
        if found:
            return table_on(found[0], schema)
    raise InputError(f"No visible sheet has the header {','.join(schemas[0].needed)} above rows.")


def _has_header(text: bytes, schema: Schema) -> bool:
    return bool((header := find_header(text, schema)) and header.complete)
