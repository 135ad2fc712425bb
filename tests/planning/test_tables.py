import numpy as np
import openpyxl
import pandas as pd
import pytest

from nbwpg_torch import InputError
from nbwpg_torch.mdp.limits import LIMITS
from nbwpg_torch.planning.tables.both import Reading, read_tables
from nbwpg_torch.planning.tables.dates import PERIODS
from nbwpg_torch.planning.tables.items import read_items
from nbwpg_torch.planning.tables.sales import read_sales

SOLD = {"007": [3, 0, 1250, 2, 5], "Café": [1, 4, None, 0, 2]}
DATES = pd.date_range("2024-01-29", periods=5, freq="7D")
SHEET = "item,holding_cost,shortage_cost,lead"


@pytest.fixture
def saved(tmp_path):
    def save(rows, separator=",", name="sales.csv", encoding="utf-8"):
        lines = (separator.join("" if x is None else str(x) for x in row) for row in rows)
        (path := tmp_path / name).write_text(
            rows if isinstance(rows, str) else "\n".join(lines), encoding
        )
        return path

    return save


def long(form="%Y-%m-%d", header=("date", "item", "units")):
    dates = DATES.strftime(form) if form else DATES.to_pydatetime()
    return [
        header,
        *((d, k, x) for k, sold in SOLD.items() for d, x in zip(dates, sold, strict=True)),
    ]


def across(form="%Y-%m-%d"):
    return [("SKU", "Description", *DATES.strftime(form), "Total")] + [
        (name, "a thing", *sold, 9) for name, sold in SOLD.items()
    ]


def down():
    return [(None, *SOLD), *zip(DATES.strftime("%d.%m.%Y"), *SOLD.values(), strict=True)]


def check(history):
    assert (history.items, history.period.name, history.first) == ([*SOLD], "week", DATES[0])
    np.testing.assert_array_equal(history.sales, np.array([*SOLD.values()], float))


@pytest.mark.parametrize("rows", [long(), long(header=("Week", "SKU", "Qty")), across(), down()])
@pytest.mark.parametrize(
    ("separator", "encoding"), [(",", "utf-8-sig"), (";", "cp1252"), ("\t", "utf-16")]
)
def test_every_layout_reads_alike(saved, rows, separator, encoding):
    check(
        read_sales(
            saved(
                [["Weekly sales"], [], *rows, [], ["Exported today"]], separator, encoding=encoding
            )
        )
    )


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y",
        "%m/%d/%y",
        "%Y%m%d",
        "%d-%b-%y",
        "%B %d, %Y",
        "%a %d %b %Y",
        "%Y-%m-%dT08:30:00Z",
        "%G-W%V",
    ],
)
@pytest.mark.parametrize("layout", [long, across])
def test_dates_as_people_spell_them(saved, layout, form):
    check(read_sales(saved(layout(form), ";")))


def test_one_workbook_holds_both_tables(tmp_path):
    book = openpyxl.Workbook()
    sheets = {"sales": long(None), "items": [SHEET.split(","), *((k, 1.125, 4, 1) for k in SOLD)]}
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "shop.xlsx")
    history, items = read_tables(path, path, Reading())
    check(history)
    assert items.holding_cost.tolist() == [1.125] * 2


def test_a_day_and_a_month_that_could_swap_are_not_guessed(saved):
    path = saved([long()[0], *((f"01/0{k}/2024", "a", k) for k in range(1, 8))])
    with pytest.raises(InputError, match=r"Line 3: .*01/02/2024.*--dates dmy"):
        read_sales(path)
    assert [read_sales(path, x).period.name for x in ("dmy", "mdy")] == ["month", "day"]


def test_repeats_are_added_returns_are_taken_off_and_copies_need_a_word(saved):
    header, (date, name, _), *rest = long()
    check(read_sales(saved([header, (date, name, 1), *rest, (date, name, 4), (date, name, -2)])))
    with pytest.raises(InputError, match=r"Line 12.*--repeats"):
        read_sales(path := saved([*long(), long()[1]]))
    check(read_sales(path, repeats="drop"))
    assert read_sales(path, repeats="add").sales[0, 0] == 6


def test_a_missing_line_is_a_zero_only_if_the_table_lists_none(saved):
    check(read_sales(saved([row for row in long() if row[2] != 0])))
    check(read_sales(saved([row for row in long() if row[2] is not None])))


def test_a_weekday_that_is_never_listed_has_no_demand(saved):
    days = [x for x in pd.date_range("2024-01-01", periods=15) if x.day_of_week != 6]
    sales = read_sales(saved([long()[0], *((x.date(), "a", x.day % 3) for x in days)])).sales
    assert sales[0, [6, 13]].tolist() == [0, 0]


def test_flags_and_promotions_that_lie_ahead(saved):
    rows = [(3, "no", "TRUE"), (0, "", "FALSE"), (9, "yes", ""), (None, 0, ""), (None, 1, "")]
    lines = [(date.date(), "a", *row) for date, row in zip(DATES, rows, strict=True)]
    history = read_sales(saved([("date", "item", "units", "promo", "in_stock"), *lines]))
    assert (history.length, history.foresight) == (3, 2)
    assert history.empty.tolist() == [[False, True, False]]
    assert history.promoted.tolist() == [[False, False, True, False, True]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "No header"),
        ("date,item,units\n", "empty below"),
        ("date,item,units\n2024-01-01,a,1\n2024-01-02,a,lots", "Line 3: the units 'lots'"),
        ("date,item,units\n2024-01-01,a,1\n2024-02-31,a,1", "Line 3: the date"),
        ("date,item,units\n2024-01-01,a,1\n2024-01-02,a,1,5", "Line 3: it has more cells"),
        ("date;item;units\n2024-01-01;a;1\n2024-01-02;a;1.250", "could be 1.25 or 1250"),
        ("date,item,units\n2024-01-01,a,1\n2024-01-02,,1", "Line 3: the date or the item"),
        ("date,item,units\n2024-01-01,a,1\n2024-01-15,a,1\n2024-01-29,a,1", "not days, weeks"),
        ("date,a,b\n-,kg,kg\n2024-01-01,1,1\n2024-01-02,1,1", "Line 2: the date '-'"),
        (",2024-01-01,2024-01-02,2024-01-03\n,1,2,3", "no column of items"),
        ("date,item,count\n2024-01-01,a,1\n2024-01-02,a,1\n2024-01-03,a,1", "a column is missing"),
    ],
)
def test_bad_sales_are_refused_by_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_sales(saved(text))


@pytest.mark.parametrize("limit", [x for x in LIMITS if "planner" in x or "times" in x])
@pytest.mark.parametrize("layout", [long, across])
def test_a_table_past_a_limit_is_refused(saved, monkeypatch, layout, limit):
    monkeypatch.setitem(LIMITS, limit, 1)
    with pytest.raises(InputError, match=f"Too many {limit}"):
        read_sales(saved(layout()))


def test_an_item_sheet_in_a_planners_words(saved):
    text = (
        "SKU;Unit cost;Holding rate;Fill rate (%);Lead time (weeks);Case pack;Due 4;Min;Max\n"
        "a;€ 5,20;20%;97,5;2;6;12;3;9\nb;10,40;;;0;;;;\nTotal;15,60;;;;;12;;"
    )
    items = read_items(saved(text), PERIODS["week"], 0.5, 0.9)
    assert items.holding_cost == pytest.approx([0.02, 0.1])
    assert (items.fill_rate.tolist(), items.pack.tolist()) == ([0.975, 0.9], [6, 1])
    assert items.due.tolist() == [[0, 0, 0, 12], [0] * 4]
    np.testing.assert_array_equal(items.high, [9, np.nan])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SHEET}\n007,1,4,1\n007,1,4,2", "Line 3: '007' is listed twice"),
        (f"{SHEET}\n007,0,4,1", "holding_cost or a unit_cost"),
        (f"{SHEET}\n007,1,,1", "shortage_cost or a fill_rate"),
        (f"{SHEET}\n007,1,4,1.5", "whole weeks"),
        (f"{SHEET}\n007,1,4,-1", "negative lead"),
        (f"{SHEET} (days)\n007,1,4,14", "is in days, but the sales are in weeks"),
        (f"{SHEET},fill_rate\n007,1,4,1,100%", "below 100%"),
        (f"{SHEET},min,max\n007,1,4,1,5,2", "min above its max"),
        (f"{SHEET},due_999999999\n007,1,4,1,5", "Too many periods"),
        (f"{SHEET}\n7,1,4,1\nCafé,1,4,1", "has the item '7', and .* has '007'"),
        (f"{SHEET}\nother,1,4,1", "No item is in both"),
    ],
)
def test_a_bad_item_sheet_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_tables(saved(long()), saved(text, name="items.csv"), Reading())


def test_an_item_in_only_one_table_is_named(saved, capsys):
    items = saved(f"{SHEET}\nnew,1,4,1\n007,1,4,1", name="items.csv")
    history, _ = read_tables(saved(long()), items, Reading())
    assert history.items == ["new", "007"]
    np.testing.assert_array_equal(history.sales, [[np.nan] * 5, SOLD["007"]])
    notes = capsys.readouterr().err
    assert "Only the sales have 'Café'" in notes
    assert "Only the item sheet has 'new'" in notes
