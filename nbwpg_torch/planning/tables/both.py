"""The two tables together, with the same items in the same order."""

from pathlib import Path
from typing import Any, NamedTuple, Self, get_args

import numpy as np

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.limits import check_limit
from nbwpg_torch.planning.tables.dates import Order
from nbwpg_torch.planning.tables.items import Items, read_items
from nbwpg_torch.planning.tables.sales import History, Repeats, read_sales
from nbwpg_torch.planning.tables.sheets import SMALLER


class Reading(NamedTuple):
    """What the tables leave open."""

    holding_rate: float | None = None
    fill_rate: float | None = None
    dates: Order | None = None
    repeats: Repeats | None = None

    @classmethod
    def of(cls, given: dict[str, Any], earlier: Self | None = None) -> Self:
        if unknown := sorted(given.keys() - set(cls._fields)):
            raise InputError(f"Unknown setting {unknown[0]!r}. Use {', '.join(cls._fields)}.")
        self = (earlier or cls())._replace(**{k: x for k, x in given.items() if x is not None})
        if not all(x is None or 0 < x < most for x, most in zip(self[:2], (2, 1), strict=True)):
            raise InputError("--holding-rate and --fill-rate are shares, such as 0.25 and 0.97.")
        if self.dates not in (None, *get_args(Order)):
            raise InputError("--dates must be dmy or mdy.")
        if self.repeats not in (None, *get_args(Repeats)):
            raise InputError("--repeats must be add or drop.")
        return self


def read_tables(sales: Path, items: Path, options: Reading) -> tuple[History, Items]:
    """The item sheet says which items are planned."""
    history = read_sales(sales, options.dates, options.repeats)
    sheet = read_items(items, history.period, options.holding_rate, options.fill_rate)
    names, sold = sheet.names.tolist(), set(history.items)
    check_limit("items times periods", len(names) * history.length, SMALLER)
    unsold, unlisted = [x for x in names if x not in sold], sorted(sold - set(names))
    # A spreadsheet may have turned 007 into 7 in one of them.
    alike = {_loosely(name): name for name in unlisted}
    for name in (name for name in unsold if _loosely(name) in alike):
        raise InputError(
            f"{items} has the item {shown(name)}, and {sales} has {shown(alike[_loosely(name)])}. "
            "Spell them alike if they are one item."
        )
    if len(unsold) == len(names):
        raise InputError(
            f"No item is in both tables. {items} has {_some(unsold)}, and {sales} has "
            f"{_some(unlisted)}."
        )
    if unlisted:
        note(f"Only the sales have {_some(unlisted)}. With no line in the item sheet, no order.")
    if unsold:
        note(f"Only the item sheet has {_some(unsold)}. With no sales, only min and max can order.")
    history = history.of(names)
    if not np.nansum(history.sales):
        raise InputError(f"No item in {items} has a sale in {sales}.")
    return history, sheet


def _loosely(name: str) -> str:
    return name.casefold().lstrip("0").removesuffix(".0")


def _some(names: list[str], most: int = 5) -> str:
    return ", ".join(map(shown, names[:most])) + f" and {len(names) - most:,} more" * (
        len(names) > most
    )
