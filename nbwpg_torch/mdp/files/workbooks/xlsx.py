"""The sheets of an Excel workbook, by their saved values."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, BinaryIO

from defusedxml.ElementTree import iterparse
from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries

from nbwpg_torch.mdp.files.cells import trimmed
from nbwpg_torch.mdp.files.grid import Grid, Number, check_cells
from nbwpg_torch.mdp.files.workbooks.merging import UNSAVED, Merge, error, rows_of
from nbwpg_torch.mdp.files.workbooks.package import usual_package

_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format, text that is only shown
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def read_xlsx(stream: BinaryIO) -> list[Grid]:
    reader = ExcelReader(usual_package(stream), read_only=True, data_only=True, keep_links=False)
    reader.read()
    book, archive = reader.wb, reader.archive
    parts = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    markup = [_markup(archive.open(parts[sheet.title])) for sheet in book.worksheets]
    stale = _RECALCULATE.search(archive.read(reader.parser.workbook_part_name))
    # Programs that write formulas without working them out save 0, and ask for a recalculation.
    saved = {value for formulas, _ in markup for value in formulas.values()}
    unsaved = (None, "0") if stale and saved <= {None, "0"} else (None,)
    grids, count = [], 0
    for sheet, (formulas, merges) in zip(book.worksheets, markup, strict=True):
        sheet.reset_dimensions()  # the recorded size can be wrong, and would cut rows off
        cells: dict[int, dict[int, str]] = {}
        for line, row in enumerate(sheet.iter_rows(), 1):
            check_cells(count := count + max(len(row), 1))
            if filled := dict(_texts(row)):
                cells[line] = filled
        for address in (address for address, value in formulas.items() if value in unsaved):
            place = _range(address)
            for line in place.lines:
                check_cells(count := count + len(place.columns))
                cells.setdefault(line, {}).update(dict.fromkeys(place.columns, UNSAVED))
        grids.append(
            Grid(rows_of(cells, merges), sheet.title, hidden=sheet.sheet_state != "visible")
        )
    return grids


def _markup(source: BinaryIO) -> tuple[dict[str, str | None], list[Merge]]:
    """The formulas' saved values and the merged ranges, which openpyxl's streaming leaves out."""
    formulas, merges = {}, []
    with source:
        for _, element in iterparse(source):
            tag = element.tag.rpartition("}")[2]
            if tag == "c" and (formula := element.find("{*}f")) is not None:
                address = formula.get("ref") if formula.get("t") == "array" else element.get("r")
                is_text = element.get("t") in ("str", "inlineStr")  # text may be empty
                formulas[address] = element.findtext("{*}v") or ("" if is_text else None)
            elif tag == "mergeCell":
                merges.append(_range(element.get("ref")))
            elif tag == "row":
                element.clear()
    return formulas, merges


def _range(address: str) -> Merge:
    left, top, right, bottom = range_boundaries(address)
    return Merge(range(top, bottom + 1), range(left - 1, right))


def _texts(row: tuple[Any, ...]) -> Iterator[tuple[int, str]]:
    for column, cell in enumerate(row):
        if (value := cell.value) is None:
            continue
        if cell.data_type == "e":
            yield column, error(value)
        elif cell.data_type == "n":
            yield column, Number(value, "%" in _LITERAL.sub("", cell.number_format))
        elif cell.data_type == "b":
            yield column, str(value).upper()
        elif cell.data_type == "d":
            yield column, str(value).removesuffix(" 00:00:00")
        elif text := trimmed(str(value)):
            yield column, text
