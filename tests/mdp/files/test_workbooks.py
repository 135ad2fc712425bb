"""A workbook gives the model that its cells show, or names the cell that it cannot use."""

import datetime
import json
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import openpyxl
import pytest

from nbwpg_torch import InputError, read_mdp, solve
from nbwpg_torch.mdp.files.rule import read_rule
from nbwpg_torch.mdp.limits import LIMITS


class Formula(NamedTuple):
    saved: object = None


class Percent(NamedTuple):
    value: float


class Merged(NamedTuple):
    value: object
    down: int = 1
    across: int = 1


def write_xlsx(sheets, hidden):
    book, saved = openpyxl.Workbook(), {}
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for i, row in enumerate(rows, 1):
            for j, value in enumerate(row, 1):
                if isinstance(value, Formula):
                    sheet.cell(i, j, f"={len(saved)}")
                    saved[len(saved)] = value.saved
                elif isinstance(value, Percent):
                    sheet.cell(i, j, value.value).number_format = "0%"
                elif isinstance(value, Merged):
                    sheet.cell(i, j, value.value)
                    sheet.merge_cells(None, i, j, i + value.down - 1, j + value.across - 1)
                elif value is not None:
                    sheet.cell(i, j, value)
    book.save("model.xlsx")

    def with_value(match):  # openpyxl cannot save a formula's value
        value = saved[int(match[1])]
        kind = ' t="e"' * isinstance(value, str)
        return match[0] if value is None else f"{kind}><f>1</f><v>{value}</v>"

    return rewritten("model.xlsx", r"><f>(\d+)</f><v ?(?:/>|></v>)", with_value)


def rewritten(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    return zipped(path, {name: re.sub(pattern, replacement, xml) for name, xml in parts.items()})


def zipped(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def ods_cell(value, more=""):
    match value:
        case Formula(saved):
            return ods_cell(saved, 'table:formula="of:=1"')
        case Merged(value, down, across):
            spans = f'table:number-rows-spanned="{down}" table:number-columns-spanned="{across}"'
            return ods_cell(value, spans)
        case None:
            return f"<table:table-cell {more}/>"
        case Percent(value):
            kind = f'"percentage" office:value="{value}"'
        case datetime.date():
            kind = f'"date" office:date-value="{value}"'
        case str():
            kind = '"string"'
        case _:
            kind = f'"float" office:value="{value}"'
    comment = "<office:annotation><text:p>Check this</text:p></office:annotation>"
    shown = f"{comment}<text:p>{value}</text:p>"
    return f"<table:table-cell office:value-type={kind} {more}>{shown}</table:table-cell>"


def write_ods(sheets, hidden):
    edge = '<table:table-cell table:number-columns-repeated="16000"/>'
    tables = "".join(
        f'<table:table table:name="{name}" table:style-name="{name in hidden}">'
        + "".join(f"<table:table-row>{''.join(map(ods_cell, r))}</table:table-row>" for r in rows)
        + f'<table:table-row table:number-rows-repeated="1000000">{edge}</table:table-row>'
        + "</table:table>"
        for name, rows in sheets.items()
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "style")
    )
    content = f"""<office:document-content {spaces}><office:automatic-styles>
    <style:style style:name="True" style:family="table">
    <style:table-properties table:display="false"/></style:style></office:automatic-styles>
    <office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>
    </office:document-content>"""
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped("model.ods", {"mimetype": kind, "content.xml": content})


@pytest.fixture(params=[write_xlsx, write_ods])
def save(request):
    return lambda hidden=(), **sheets: request.param(sheets, hidden)


# Sharpening keeps the saw sharp for 4 steps in 5, so the gain is (4 * 5 - 2.125) / 5.
GAIN = 3.575
TABLE = [
    ["State", "Action", "Next state", "Probability", "Reward"],
    ["sharp", "cut", "sharp", 0.75, 5],
    ["sharp", "cut", "blunt", 0.25, 5],
    ["blunt", "cut", "blunt", 1, 1],
    ["blunt", "sharpen", "sharp", 1, -2.125],
]
CUT = [[None, "sharp", "blunt"], ["sharp", 0.75, 0.25], ["blunt", None, 1]]
SHARPEN = [[None, "sharp", "blunt"], ["blunt", 1, 0]]
PAY = [["state", "cut", "sharpen"], ["sharp", 5], ["blunt", 1, -2.125]]
NOTES = [["Saw no. 2"], ["Blades", 3], ["Checked", Formula("#REF!"), Formula()]]


def changed(rows=TABLE, **cells):
    rows = [list(row) for row in rows]
    for (letter, line), value in cells.items():
        rows[int(line) - 1][ord(letter) - ord("A")] = value
    return rows


FORMS = {
    "plain": {"Model": TABLE},
    "among others": {"Notes": NOTES, "Empty": [], "Model": TABLE},
    "title and remarks": {
        "Model": [
            [Merged("Saw", across=6)],
            [],
            *([None, *row, None, 7] for row in TABLE),
            [],
            [None, "Source: the foreman"],
        ]
    },
    "formulas": {"Model": changed(D3=Formula(0.25), E5=Formula(-2.125))},
    "percent cells": {"Model": changed(D2=Percent(0.75), D3=Percent(0.25))},
    "percent title": {
        "Model": changed(D1="Probability (%)", D2=Percent(0.75), D3=25, D4=100, D5=100)
    },
    "text with a decimal comma": {"Model": changed(D2="0,75", D3="0,25")},
    "merged": {"Model": changed(A2=Merged("sharp", 2), A3=None, E2=Merged(5, 2), E3=None)},
    "a hidden draft": {"Old": changed(E2=9), "Model": TABLE, "hidden": ["Old"]},
    "stacked": {"Saw": [["cut"], *CUT, [], ["sharpen"], *SHARPEN, [], ["Rewards"], *PAY]},
    "side by side": {
        "Saw": [
            [Merged("state", 2), Merged("cut", 1, 3), None, None, Merged("sharpen", 1, 3)],
            [None, "sharp", "blunt", "reward", "sharp", "blunt", "reward"],
            ["sharp", Percent(0.75), Percent(0.25), 5],
            ["blunt", 0, 1, 1, 1, 0, -2.125],
        ]
    },
    "a matrix a sheet": {"Notes": NOTES, "cut": [["Saw"], *CUT], "P_sharpen": SHARPEN, "R": PAY},
    "a table a sheet": {"cut": TABLE[:4], "sharpen": TABLE[::4]},
    "a table a sheet, named by it": {
        "cut": [[row[0], *row[2:]] for row in TABLE[:4]],
        "sharpen": [[row[0], *row[2:]] for row in TABLE[::4]],
    },
    "rewards apart": {"Moves": [row[:4] for row in TABLE], "Rewards": PAY},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_solution(save, form):
    solution = solve(read_mdp(save(**FORMS[form])))
    assert solution.policy == {"sharp": "cut", "blunt": "sharpen"}
    assert solution.gain == pytest.approx(GAIN)


def test_numbers_and_dates_are_names_as_they_are_shown(save):
    day = datetime.date(2025, 3, 1)
    rows = changed(A2=0.3, C2="0.3", A3=Formula(0.1 + 0.2), C5=0.3, C3=day, A4=day, C4=day, A5=day)
    mdp = read_mdp(save(Model=changed(rows, B2=1.0, B3="1", B4=1)))
    assert (mdp.states, mdp.actions) == (("0.3", "2025-03-01"), ("1", "sharpen"))


REFUSED = [
    ({"Model": changed(E3=Formula())}, "Line 3 of sheet 'Model': the cell E3 .* no saved value"),
    ({"Model": changed(B5=Formula("#N/A"))}, "the cell B5 shows the error #N/A"),
    ({"cut": changed(CUT, B3=Formula()), "sharpen": SHARPEN, "R": PAY}, "'cut': the cell B3"),
    ({"Model": changed(D3=datetime.date(2025, 1, 4))}, "the probability '2025-01-04'"),
    ({"Model": changed(D4=Merged(1, 1, 2), E4=None)}, "the cell E4 is merged"),
    ({"Model": changed(B3="Cut")}, r"'cut' \(line 2 of sheet 'Model'\) and 'Cut' \(line 3"),
    ({"Model": TABLE, "Dearer": changed(E5=-9)}, "'Model', 'Dearer' each hold a model"),
    ({"Notes": NOTES, "Model": TABLE, "hidden": ["Model"]}, "hidden sheet 'Model'"),
    ({"cut": CUT, "sharpen": SHARPEN, "x": CUT, "R": PAY, "hidden": ["x"]}, "hidden sheet 'x'"),
    ({"Model": [[row[0], *row[2:]] for row in TABLE[:4]]}, "Add a column called action"),
    ({"Notes": NOTES}, "No model was found on 'Notes'"),
]


@pytest.mark.parametrize(("sheets", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_faults_are_named(save, sheets, message):
    with pytest.raises(InputError, match=message):
        read_mdp(save(**sheets))


def test_a_sheet_can_be_chosen(save):
    path = save(Model=TABLE, Dearer=changed(E5=-10), hidden=["Dearer"])
    assert solve(read_mdp(path, sheet="dearer")).gain == pytest.approx(2)
    with pytest.raises(InputError, match=r"no sheet 'Cheaper'\. It has 'Model', 'Dearer'"):
        read_mdp(path, sheet="Cheaper")


def test_a_rule_is_read_as_a_model_is(save):
    rows = [["Saw"], ["State", "Action"], ["sharp", Merged("cut", 2)], ["worn"], [0, Formula(2.5)]]
    (states,), (actions,), _ = read_rule(Path(save(Notes=NOTES, Rule=rows)))
    assert (states.texts(), actions.texts()) == (["sharp", "worn", "0"], ["cut", "cut", "2.5"])


def test_a_zero_that_stands_in_for_a_formulas_value_is_refused():
    path = write_xlsx({"Model": changed(E4=Formula(0))}, ())
    with pytest.raises(InputError, match="E4 holds a formula with no saved value"):
        read_mdp(path)
    assert read_mdp(rewritten(path, 'fullCalcOnLoad="1"', "")).reward[2] == 0


def test_a_wrong_recorded_size_cuts_nothing_off():
    path = rewritten(write_xlsx({"Model": TABLE}, ()), "A1:E5", "A1:E4")
    assert solve(read_mdp(path)).gain == pytest.approx(GAIN)


def test_the_limit_is_on_the_unpacked_size(save, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes in a workbook", 50_000)
    path = save(Model=TABLE)
    read_mdp(path)
    with pytest.raises(InputError, match=r"Too many bytes in a workbook: .* unpacked"):
        read_mdp(rewritten(path, "Reward", "Reward" + " " * 50_000))


def test_repeated_cells_are_counted_before_they_are_made():
    filled = 'repeated="16000" office:value-type="float" office:value="1"'
    with pytest.raises(InputError, match="Too many cells: 16,000,000,025"):
        read_mdp(rewritten(write_ods({"Model": TABLE}, ()), 'repeated="16000"', filled))


def test_a_damaged_workbook_is_refused(save):
    path = Path(rewritten(save(Model=TABLE), "Reward", "<"))
    for data in (path.read_bytes(), path.read_bytes()[:-30], b"state,action"):
        path.write_bytes(data)
        with pytest.raises(InputError, match="cannot be read as a workbook"):
            read_mdp(path)


def test_the_command_line_takes_a_workbook(save, nbwpg):
    answer = nbwpg("solve", "--env", save(**FORMS["a matrix a sheet"]), "--json")
    assert json.loads(answer.out)["gain"] == pytest.approx(GAIN)
    assert "Ignoring the sheet 'Notes'" in answer.err


def test_a_strict_workbook_reads_like_any_other():
    path = write_xlsx({"Saw": TABLE}, ())
    usual = r"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
    assert solve(
        read_mdp(rewritten(path, usual, r"http://purl.oclc.org/ooxml/\1/"))
    ).gain == pytest.approx(GAIN)


def test_a_workbook_s_parts_may_have_any_names():
    rows = [[Percent(x) if x == 0.75 else x for x in row] for row in TABLE]
    with zipfile.ZipFile(write_xlsx({"Saw": rows}, ())) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}

    def moved(text):
        return text.replace("workbook.xml", "book2.xml").replace("xl/", "data/")

    path = zipped("model.xlsx", {moved(name): moved(text) for name, text in parts.items()})
    assert solve(read_mdp(path)).gain == pytest.approx(GAIN)


def test_a_linked_name_is_only_its_text():
    link = '<text:a xmlns:xlink="http://www.w3.org/1999/xlink" xlink:href="saw.pdf">{}</text:a>'
    name = link.format("very<text:s/><text:span>sharp</text:span>")
    rows = [[name if x == "sharp" else x for x in row] for row in TABLE]
    assert read_mdp(write_ods({"Saw": rows}, ())).states == ("very sharp", "blunt")
