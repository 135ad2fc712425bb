"""Rules, and other tables, may be saved in any way that a model may."""

from pathlib import Path

import openpyxl
import pytest

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files import rule
from nbwpg_torch.mdp.files.columns import numbers_in
from nbwpg_torch.mdp.files.header import Schema
from nbwpg_torch.mdp.files.reader import read_columns, reading

RULE = "state,action\ngrün,mow\nNA,01\n2,'=1\n"
PAIRS = [("grün", "mow"), ("NA", "01"), ("2", "=1")]


def read_rule(path):
    with reading(path):
        (states,), (actions,), _ = rule.read_rule(path)
    return list(zip(map(int, states.lines), states.texts(), actions.texts(), strict=True))


def saved(text):
    Path("table.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return Path("table.csv")


def workbook(hidden=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save("table.xlsx")
    return Path("table.xlsx")


SAVED_AS = {
    **{name: RULE.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")},
    **{f"separated by {mark!r}": RULE.replace(",", mark) for mark in ";\t| "},
    "a title": "The state action table\n,\n" + RULE,
    "other titles": RULE.replace("state,action", "Current State,Decision (today)"),
    "notes": RULE.replace("NA", "# poor, bare, dry\n\nSecond field\nNA") + "#end\n",
    "repeated header": RULE.replace("NA", "state,action\nNA"),
    "markdown": "|state|action|\n|---|:---|\n|grün|mow|\n|NA|01|\n|2|'=1|\n",
    "more columns": "to,action,state,action\n1,mow,grün,5\n2,01,NA,6\n3,'=1,2,7\n",
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_saved_forms_give_the_same_rule(name):
    assert [row[1:] for row in read_rule(saved(SAVED_AS[name]))] == PAIRS


def test_rows_come_with_their_lines():
    assert read_rule(saved("Orders\n\nstate;action\n0;1,5\n\n1;\n2;0\n")) == [
        (4, "0", "1,5"),
        (7, "2", "0"),
    ]


def test_a_rule_is_found_among_a_workbooks_sheets():
    rows = [["Orders"], [None, "State", "Action"], [None, 0, 2.5, "checked"], [None, "low", 3]]
    path = workbook(Notes=[["Ask Jo"]], Old=rows[:3], Rule=rows, hidden=["Old"])
    assert read_rule(path) == [(3, "0", "2.5"), (4, "low", "3")]
    with pytest.raises(InputError, match="'Old', 'Rule' each hold"):
        read_rule(workbook(Old=rows[:3], Rule=rows))
    with pytest.raises(InputError, match="the cell C5 holds a formula with no saved value"):
        read_rule(workbook(Rule=[*rows, [None, 1, "=C3"]]))
    with pytest.raises(InputError, match="No visible sheet has the header state,action"):
        read_rule(workbook(Rule=rows, hidden=["Rule"]))


REFUSED = [
    ("state,action\n0,1,5\n", "Line 2: it has more cells"),
    ("state,action,\n0,1,5\n", "Line 2: it has more cells"),
    ("state,action,next_state,probability,reward\nx,go,x,1,0\n", "it is a model"),
    (RULE.replace("grün", "луг").encode("cp1251"), "Line 2: the file is not UTF-8"),
    ("0,1\n1,0\n", "No header found. Put the line state,action above"),
    ("state,action\n", "The table is empty"),
    ("", "The file is empty"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=rf"table\.csv: .*{message}"):
        read_rule(saved(text))


def test_any_columns_can_be_read():
    schema = Schema(("sku",), ("units_sold", "promo"), optional=("promo",))
    rows = [["Units sold (kg)", "Shop", "SKU"], [1234, "north", 12], [0.5, "south", "007"]]
    text = "Sales\nUnits sold (kg);Shop;SKU\n1.234;north;12\n0,5;south;007\n"
    for path in (saved(text), workbook(Sales=rows)):
        table = read_columns(path, schema)
        assert table.columns["sku"].texts() == ["12", "007"]
        numbers = numbers_in(table, schema.numbers)
        assert {name: x.tolist() for name, x in numbers.items()} == {"units_sold": [1234, 0.5]}


def test_a_table_may_have_one_column():
    schema = Schema((), ("demand",))
    for path in (saved("demand\n3\n4\n"), workbook(Days=[["Demand"], [3], [4]])):
        assert numbers_in(read_columns(path, schema), ["demand"])["demand"].tolist() == [3, 4]
