"""The sales history: long, or wide with the dates across or down."""

from itertools import islice
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.reader import reading
from nbwpg_torch.mdp.limits import check_limit
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.planning.tables.dates import Order, Period, is_date, periods_of, read_dates
from nbwpg_torch.planning.tables.sheets import (
    ITEM,
    SMALLER,
    Sheet,
    each_distinct,
    is_total,
    places_in,
    read_sheet,
)

Repeats = Literal["add", "drop"]
_NEEDED = {
    "date": "date day week month period ds salesdate orderdate weekstart weekending timestamp",
    "item": ITEM,
    "units": "units unitssold quantity qty quantitysold qtysold salesqty sold sales demand y",
}
_FLAGS = {
    "promoted": "promo promotion promoted onpromotion onpromo ispromo promoflag",
    "empty": "stockout outofstock oos soldout empty isstockout stockedout",
    "stocked": "instock isinstock available",
}
_YES, _NO = {"true", "yes", "y", "x", "t"}, {"false", "no", "n", "f"}
_LAYOUTS = (
    "It needs the columns date, item and units; or a row for each item and a column for each "
    "date; or the reverse. Write dates like 2024-03-31."
)


class History(NamedTuple):
    """N items over T periods. The table may list the promotions of some further ones."""

    items: list[str]
    period: Period
    first: pd.Timestamp
    sales: Floats  # [N, T] NaN where they are unknown
    empty: Flags  # [N, T] whether the shelf ran out, so that demand was at least the sales
    promoted: Flags  # [N, T + foresight]

    @property
    def length(self) -> int:
        return self.sales.shape[1]

    @property
    def foresight(self) -> int:
        """How many periods ahead promotions are known."""
        return self.promoted.shape[1] - self.length

    def dates(self, count: int) -> pd.DatetimeIndex:
        return pd.date_range(self.first, periods=count, freq=self.period.step)

    def of(self, items: list[str]) -> "History":
        """An item that it lacks has only unknown sales."""
        rows: Integers = pd.Index(self.items).get_indexer(items)  # -1 is the row that is added
        parts = zip(self[3:], (np.nan, False, False), strict=True)
        padded = (np.pad(x, ((0, 1), (0, 0)), constant_values=blank) for x, blank in parts)
        return History(items, self.period, self.first, *(x[rows] for x in padded))


def read_sales(path: Path, order: Order | None = None, repeats: Repeats | None = None) -> History:
    with reading(path):
        sheet = read_sheet(path, _header_in, _LAYOUTS)
        is_long = len(places_in(sheet.header, _NEEDED)) == len(_NEEDED)
        cells = _long(sheet) if is_long else _wide(sheet)
        for label in ("item", "date"):
            cells = cells[~each_distinct(cells[label], is_total).to_numpy(bool)]
        if (is_blank := (cells["item"] == "") | (cells["date"] == "")).any():
            raise InputError(f"Line {is_blank.idxmax()}: the date or the item is missing.")
        flags = {name: _flags(sheet, cells[name], name) for name in _FLAGS if name in cells}
        rows = pd.DataFrame(
            {
                "item": sheet.names(cells["item"]),
                "date": read_dates(cells["date"], order),
                "units": sheet.numbers({"units": cells["units"]})["units"],
                "promoted": flags.get("promoted", 0) > 0,
                "empty": (flags.get("empty", 0) > 0) | (flags.get("stocked", 1) == 0),
            },
            copy=False,
        )
        rows = _without_copies(rows, repeats, cells["date"])
        return _history(rows, is_long, "promoted" in flags)


def _header_in(rows: list[list[str]]) -> int | None:
    for index, row in enumerate(rows):
        if len(places_in(row, _NEEDED)) == len(_NEEDED):
            return index
    for index, row in enumerate(rows):
        if sum(map(is_date, [cell for cell in row if cell][-4:])) >= 3:
            return index
        filled = (x for x in rows[index + 1 :] if any(x))
        below = [*islice(filled, 4)][1:]  # a line of units may come first
        place = places_in(row, _NEEDED).get("date")
        dates = [x[place] if place and place < len(x) else next(filter(None, x)) for x in below]
        if sum(map(bool, row)) > 1 and len(dates) > 1 and all(map(is_date, dates)):
            return index
    return None


def _long(sheet: Sheet) -> pd.DataFrame:
    return pd.DataFrame({k: sheet.cells[at] for k, at in sheet.places(_NEEDED | _FLAGS).items()})


def _wide(sheet: Sheet) -> pd.DataFrame:
    """As the long table that says the same, with each cell on its own line's number."""
    cells, titles = sheet.cells, pd.Series(sheet.header, dtype=object)
    across, down = ("date", "item")
    # A date among the dates that is misspelt must be refused, and not skipped.
    dated = [place for place, title in enumerate(sheet.header) if is_date(title)]
    label = next(place for place in cells if (cells[place] != "").any())
    if len(dated) >= 3:
        label = sheet.places({"item": ITEM}).get("item", label)
        if label in dated:
            raise InputError(f"Line {sheet.line}: there is no column of items before the dates.")
        places = list(range(dated[0], dated[-1] + 1))
    else:
        if places_in(sheet.header, {"item": ITEM}) or places_in(sheet.header, _NEEDED).get("units"):
            raise InputError(f"Line {sheet.line}: a column is missing. {_LAYOUTS}")
        label = sheet.places(_NEEDED).get("date", label)
        (across, down), places = (down, across), [place for place in cells if place != label]
    places = [place for place in places if titles[place]]
    check_limit("items times periods", len(places) * len(cells), SMALLER)
    columns = {
        across: np.tile(titles[places].to_numpy(), len(cells)),
        down: cells[label].to_numpy().repeat(len(places)),
        "units": cells[places].to_numpy().ravel(),
    }
    return pd.DataFrame(columns, cells.index.repeat(len(places)), dtype=object)


def _flags(sheet: Sheet, cells: pd.Series, name: str) -> Any:
    """1 or 0, and NaN where a cell is empty."""
    words = dict.fromkeys(_YES, "1") | dict.fromkeys(_NO, "0")
    title = f"flag {name} (yes or no)"
    return sheet.numbers({title: each_distinct(cells, lambda x: words.get(x.lower(), x))})[title]


def _without_copies(rows: pd.DataFrame, repeats: Repeats | None, spelt: pd.Series) -> pd.DataFrame:
    """Rows with one date and item are single sales, unless all of them could be copies."""
    sold = (rows["units"] > 0).to_numpy()
    is_again = rows.duplicated(["item", "date"]).to_numpy() & sold
    is_copy = rows.assign(spelt=spelt.to_numpy()).duplicated().to_numpy() & sold
    if repeats == "drop":
        return rows[~is_copy]
    if is_again.any() and not repeats:
        first = (
            f"{rows.index[is_again.argmax()]}, for {shown(rows['item'].iloc[is_again.argmax()])}"
        )
        if (is_again == is_copy).all():
            raise InputError(
                f"Line {first}, repeats an earlier one exactly. Add --repeats add if such lines "
                "are separate sales, or --repeats drop if they are copies."
            )
        note(f"Adding up {is_again.sum():,} repeats of a date and an item, as on line {first}.")
    return rows


def _history(rows: pd.DataFrame, is_long: bool, has_promotions: bool) -> History:
    period, first, places = periods_of(rows["date"])
    item, names = pd.factorize(rows["item"])
    units, shape = rows["units"].to_numpy(), (len(names), int(places.max()) + 1)
    advice = f"They run from {first:%Y-%m-%d} to {rows['date'].max():%Y-%m-%d}. {SMALLER}"
    check_limit("items times periods", shape[0] * shape[1], advice)
    if not (units > 0).any():
        raise InputError("It holds no sale.")

    def summed(values: Any) -> Any:
        cell = item * shape[1] + places
        return np.bincount(cell, values, shape[0] * shape[1]).reshape(shape)

    is_listed, is_known = summed(None) > 0, summed(~np.isnan(units)) > 0
    length = int(places[~np.isnan(units)].max()) + 1
    is_absent = ~is_listed & is_listed.cumsum(1).astype(bool)
    is_absent[:, length:] = False
    # A table that never lists a 0 leaves out the periods with no sale.
    are_zero = is_long and not (units == 0).any()
    if period.name == "day":  # nothing sells on a weekday that is never listed
        is_closed = ~np.isin(np.arange(shape[1]) % 7, places % 7)
        is_known, is_absent = is_known | (is_absent & is_closed), is_absent & ~is_closed
    if is_absent.any():
        meaning = "no sale, since no line has a 0" if are_zero else "unknown"
        note(f"{is_absent.sum():,} pairs of a date and an item have no line: {meaning}.")
    if (units < 0).any():
        note(f"{(units < 0).sum():,} returns are taken off their {period.name}'s sales.")
    is_known |= is_absent & are_zero
    sales = np.where(is_known, summed(np.nan_to_num(units)).clip(0), np.nan)[:, :length]
    empty, promoted = (summed(rows[name].to_numpy()) > 0 for name in ("empty", "promoted"))
    promoted = promoted if has_promotions else promoted[:, :length]
    return History(list(names), period, first, sales, empty[:, :length], promoted)
