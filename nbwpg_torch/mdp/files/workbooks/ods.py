"""The sheets of an OpenDocument workbook, by their saved values."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from typing import BinaryIO

from odfdo import Document, Element

from nbwpg_torch.mdp.files.cells import trimmed
from nbwpg_torch.mdp.files.grid import Grid, Number, check_cells
from nbwpg_torch.mdp.files.workbooks.merging import UNSAVED, Merge, error, rows_of

_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")


def read_ods(stream: BinaryIO) -> list[Grid]:
    document = Document(io.BytesIO(stream.read()))
    hiding = document.body.get_elements("//style:style[*/@table:display='false']")
    hidden_styles = {style.get_attribute_string("style:name") for style in hiding}
    grids, count = [], 0
    for index, table in enumerate(document.body.get_elements("table:table")):
        cells: dict[int, dict[int, str]] = {}
        merges = []
        for text, place, span in _cells(table):
            check_cells(count := count + len(place.lines) * len(place.columns))
            for line in place.lines:
                cells.setdefault(line, {}).update(dict.fromkeys(place.columns, text))
            merges += [span] * (len(span.lines) * len(span.columns) > 1)
        name = table.get_attribute_string("table:name") or f"Sheet{index + 1}"
        hidden = table.get_attribute_string("table:style-name") in hidden_styles
        grids.append(Grid(rows_of(cells, merges), name, hidden=hidden))
    return grids


def _cells(table: Element) -> Iterator[tuple[str, Merge, Merge]]:
    """Each filled cell, where it is repeated, and what it is merged with.

    Blank cells are repeated to the edge of the sheet, so they are counted and never listed.
    """
    line = 1
    for row in table.get_elements("descendant::table:table-row"):
        lines, column = range(line, line + _count(row, "rows-repeated")), 0
        for cell in row.children:
            columns = range(column, column + _count(cell, "columns-repeated"))
            if cell.tag == "table:table-cell" and (text := _text(cell)):
                down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
                span = Merge(range(line, line + down), range(column, column + across))
                yield text, Merge(lines, columns), span
            column = columns.stop
        line = lines.stop


def _count(element: Element, what: str) -> int:
    return int(element.get_attribute_string(f"table:number-{what}") or 1)


def _text(cell: Element) -> str:
    get = cell.get_attribute_string
    kind, formula = get("office:value-type"), get("table:formula")
    # Some programs save an error as the number 0, and only its text gives it away.
    if get("calcext:value-type") == "error" or (formula and _ERROR.fullmatch(_shown(cell))):
        return error(_shown(cell))
    if kind in ("float", "currency", "percentage"):
        value = get("office:value")
        return Number(float(value), kind == "percentage") if value else UNSAVED
    if kind == "date":
        return str(get("office:date-value")).replace("T", " ").removesuffix(" 00:00:00")
    if kind == "boolean":
        return str(get("office:boolean-value")).upper()
    if formula and not kind and not cell.get_elements("text:p"):
        return UNSAVED
    return _shown(cell) or trimmed(get("office:string-value") or "")


def _shown(cell: Element) -> str:
    paragraphs = cell.get_elements("text:p")  # a comment's are deeper, and so are left out
    return trimmed("\n".join(map(_letters, paragraphs)))


def _letters(element: Element) -> str:
    """odfdo's own text would spell a link as Markdown."""
    if element.tag in ("text:s", "text:tab", "text:line-break"):
        return str(element)
    return element.text + "".join(_letters(part) + (part.tail or "") for part in element.children)
