"""The item sheet: what each item costs, how it is ordered, and where it stands."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.header import title_key
from nbwpg_torch.mdp.files.reader import reading
from nbwpg_torch.mdp.limits import LIMITS, check_limit
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.planning.tables.dates import Period
from nbwpg_torch.planning.tables.sheets import ITEM, Sheet, is_total, places_in, read_sheet

HOLDING_RATE = 0.25  # of the unit cost, for a year
_NUMBERS = {
    "holding_cost": "holdingcost holding",
    "unit_cost": "unitcost costprice cost",
    "holding_rate": "holdingrate yearlyrate annualrate carryingrate",
    "shortage_cost": "shortagecost lostsalecost stockoutcost penalty",
    "fill_rate": "fillrate targetfillrate",
    "lead": "lead leadtime",
    "lead_min": "leadmin minlead leadtimemin minleadtime",
    "lead_max": "leadmax maxlead leadtimemax maxleadtime",
    "order_cost": "ordercost orderingcost",
    "pack": "pack packsize casepack casesize",
    "moq": "moq minorder minimumorder minorderqty minimumorderquantity",
    "on_hand": "onhand stockonhand stock inventory",
    "min": "min reorderpoint rop",
    "max": "max orderupto",
}
_NEED = (
    "It needs the columns item, holding_cost or unit_cost, shortage_cost or fill_rate, and lead."
)
_LONGEST = LIMITS["periods of lead time"]


class Items(NamedTuple):
    """[N] each. Costs are for one unit and one period, but for that of an order."""

    names: Any
    holding_cost: Floats
    shortage_cost: Floats
    fill_rate: Floats  # 0 where there is none to keep
    order_cost: Floats
    lead_min: Integers
    lead_max: Integers
    pack: Floats
    moq: Floats
    low: Floats  # today's levels, or NaN
    high: Floats
    on_hand: Floats
    due: Floats  # [N, K] what can first be sold in each of the next periods

    @property
    def lead(self) -> Integers:
        return (self.lead_min + self.lead_max + 1) // 2

    def take(self, rows: Any) -> "Items":
        return Items(*(column[rows] for column in self))


def read_items(
    path: Path, period: Period, holding_rate: float | None = None, fill_rate: float | None = None
) -> Items:
    """The two rates serve the items that have none of their own."""
    with reading(path):
        sheet = read_sheet(path, _header_in, _NEED)
        keys = (re.fullmatch(r"due([1-9]\d*)", title_key(title)) for title in sheet.header)
        dues = {f"due_{key[1]}": key[0] for key in keys if key}
        places = sheet.places({"item": ITEM} | _NUMBERS | dues)
        _check_titles(sheet, places, period)
        cells = sheet.cells[~sheet.cells[places["item"]].map(is_total)]
        names = sheet.names(cells[places.pop("item")])
        given = sheet.numbers({name: cells[place] for name, place in places.items()})

        def refuse(is_wrong: Any, problem: str) -> None:
            if np.any(is_wrong):
                k = np.argmax(is_wrong)
                raise InputError(f"Line {names.index[k]}: {shown(names.iloc[k])} {problem}.")

        def column(name: str, default: Any = np.nan) -> Floats:
            values = given.get(name, np.full(len(names), np.nan))
            return np.where(np.isnan(values), default, values)

        refuse(names == "", "is no name for an item")
        refuse(names.duplicated(), "is listed twice. Keep one line for each item")
        for name in given.keys() - {"min"}:
            refuse(given[name] < 0, f"has a negative {name}")
        for name in given.keys() & {"fill_rate", "holding_rate"}:
            is_percent = "%" in sheet.header[places[name]] or name == "fill_rate"
            given[name] = np.where(is_percent & (given[name] > 1), given[name] / 100, given[name])
        rate = column("holding_rate", holding_rate or HOLDING_RATE)
        refuse(rate > 2, "has a holding_rate over 200% a year. Write 25% as 0.25 or 25%")
        holding = column("holding_cost", column("unit_cost") * rate / period.per_year)
        refuse(~(holding > 0), "needs a holding_cost or a unit_cost above 0")
        if not holding_rate and np.isnan(column("holding_cost", column("holding_rate"))).any():
            note(f"Holding costs {HOLDING_RATE:.0%} of unit_cost a year. --holding-rate sets that.")
        shortage = column("shortage_cost", 0.0)
        fill = column("fill_rate", np.where(shortage > 0, 0, fill_rate or 0))
        refuse(
            fill + shortage == 0, "needs a shortage_cost or a fill_rate. Or add --fill-rate 0.95"
        )
        refuse(fill >= 1, "needs a fill_rate below 100%, since no stock can promise that")
        leads = np.array([column(name, column("lead")) for name in ("lead_min", "lead_max")])
        refuse(np.isnan(leads).any(0), "needs a lead, or both lead_min and lead_max")
        refuse((leads % 1).any(0), f"needs a lead in whole {period.name}s, as the sales have")
        refuse(leads[0] > leads[1], "has a lead_min above its lead_max")
        refuse(leads[1] > _LONGEST, f"has a lead of over {_LONGEST} {period.name}s")
        refuse(column("pack") == 0, "has a pack of 0. Leave it empty, or write 1")
        low, high = column("min"), column("max")
        refuse(np.isnan(low) != np.isnan(high), "needs both min and max, or neither")
        refuse(low > high, "has a min above its max")
        width = max([int(leads.max()) + 1, *(int(name[4:]) for name in dues)])
        check_limit("periods of lead time", width - 1, "Look at the columns of what is due.")
        if "on_hand" not in given:
            note("The item sheet has no on_hand, so the orders take every shelf to be empty.")
        return Items(
            names=names.to_numpy(),
            holding_cost=holding,
            shortage_cost=shortage,
            fill_rate=fill,
            order_cost=column("order_cost", 0.0),
            lead_min=leads[0].astype(np.int64),
            lead_max=leads[1].astype(np.int64),
            pack=column("pack", 1.0),
            moq=column("moq", 0.0),
            low=low,
            high=high,
            on_hand=column("on_hand", 0.0),
            due=np.transpose([column(f"due_{k + 1}", 0.0) for k in range(width)]),
        )


def _header_in(rows: list[list[str]]) -> int | None:
    found = (places_in(row, {"item": ITEM} | _NUMBERS) for row in rows)
    return next((index for index, at in enumerate(found) if "item" in at and len(at) > 2), None)


def _check_titles(sheet: Sheet, places: dict[str, int], period: Period) -> None:
    """A column that is misspelt, or counts another period, would silently change the orders."""
    for place in (places[x] for x in places if x.startswith(("lead", "holding_cost"))):
        title = sheet.header[place]
        if (unit := re.search("day|week|month|year", title.lower())) and unit[0] != period.name:
            raise InputError(
                f"The column {shown(title)} is in {unit[0]}s, but the sales are in {period.name}s. "
                "Convert it."
            )
    if rest := [x for place, x in enumerate(sheet.header) if x and place not in places.values()]:
        note(f"Ignoring the item sheet's {', '.join(map(shown, rest))}.")
