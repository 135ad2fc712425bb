"""Making a plan from the two tables, and taking the next orders from it."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nbwpg_torch import atomic, tuning
from nbwpg_torch.errors import InputError, blaming, note, progress
from nbwpg_torch.planning.backtest import play, simplest_winner
from nbwpg_torch.planning.candidates import candidate, search
from nbwpg_torch.planning.demand import demand_of
from nbwpg_torch.planning.forecast import fit_forecast
from nbwpg_torch.planning.levels import Textbook, order_for, textbook
from nbwpg_torch.planning.replay import Record
from nbwpg_torch.planning.report import write_report
from nbwpg_torch.planning.results import store_results
from nbwpg_torch.planning.shelves import Shelves
from nbwpg_torch.planning.stored import ORDERS, Plan, claimed, load_plan, store_plan
from nbwpg_torch.planning.tables.both import Reading, read_tables
from nbwpg_torch.planning.tables.items import Items
from nbwpg_torch.planning.tables.sales import History
from nbwpg_torch.policies.exports.table import as_csv

PathLike = str | os.PathLike[str]
_FEWEST_STEPS = 5_000
_CHOSEN_FROM, _HELD_FROM = 0.65, 0.8  # of the history
_SHORTEST = 12  # periods


def plan(
    sales: PathLike,
    items: PathLike,
    run_dir: PathLike,
    *,
    seed: int = 0,
    steps: int = tuning.PLAN_BUDGET,
    **reading: Any,
) -> dict[str, Any]:
    """Find the best way to order, backtest it, and write the orders and a report to `run_dir`.

    `reading` holds the flags holding_rate, fill_rate, dates and repeats. It returns the summary.
    """
    if steps < _FEWEST_STEPS or not 0 <= seed < 2**31:
        raise InputError(f"--steps must be at least {_FEWEST_STEPS:,}, and --seed from 0 to 2**31.")
    options, folder = Reading.of(reading), Path(run_dir)
    history, sheet = read_tables(Path(sales), Path(items), options)
    length, demand = history.length, demand_of(history)
    choosing, held = round(_CHOSEN_FROM * length), round(_HELD_FROM * length)
    if length < _SHORTEST or not (demand.known[:, : choosing - 2].sum(1) > 2).any():
        raise InputError(
            f"The history is too short to plan from. It needs {_SHORTEST} {history.period.name}s, "
            f"with sales in the first half, and has {length}."
        )
    with claimed(folder, options._asdict() | {"seed": seed, "steps": steps}):
        progress("fitting the forecast")
        forecast, outlook = fit_forecast(history, demand, sheet.lead + 1, held, seed)
        record = Record(sheet, demand, textbook(sheet, outlook))
        values = search(record, choosing, folder, steps, seed)
        progress("playing the backtest")
        names = ["rule"] * bool(np.isfinite(sheet.low).any()) + ["tuned", "learned"]
        rivals = {name: candidate(name, values, folder) for name in names}
        trial, test = (
            {name: play(record, each, periods, seed) for name, each in rivals.items()}
            for periods in (range(choosing, held), range(held, length))
        )
        returned = simplest_winner(trial, record, choosing)
        made = Plan(history.period.name, history.foresight, forecast, values, returned, options)
        store_plan(folder, made)
        _write(_next_orders(made, folder, history, sheet), folder / ORDERS)
        summary = store_results(folder, made, history, record, test, choosing)
        write_report(folder)
    return summary


def orders(
    run: PathLike, sales: PathLike, items: PathLike, out: PathLike | None = None, **reading: Any
) -> pd.DataFrame:
    """The next orders by the plan in `run`, from newer tables. `out` names a new CSV file."""
    if out and Path(out).suffix.lower() != ".csv":
        raise InputError(f"Cannot write {out}: the orders' file must end in .csv.")
    made = load_plan(Path(run))
    history, sheet = read_tables(Path(sales), Path(items), Reading.of(reading, made.reading))
    if history.period.name != made.period:
        raise InputError(
            f"The plan is for {made.period}s, and {sales} has {history.period.name}s. Plan again."
        )
    if history.foresight < (needed := min(made.foresight, sheet.lead.max() + 1)):
        note(
            f"The plan counts on knowing promotions {needed} {made.period}s ahead, and these sales "
            f"list {history.foresight}. Add the coming dates, with their units empty."
        )
    table = _next_orders(made, Path(run), history, sheet)
    if out:
        _write(table, Path(out))
    return table


def _next_orders(made: Plan, folder: Path, history: History, items: Items) -> pd.DataFrame:
    demand, shelves = demand_of(history), Shelves(items)
    note(f"These orders follow the sales up to {history.dates(history.length)[-1]:%Y-%m-%d}.")
    with blaming(f"The forecast in {folder} is damaged"):
        outlook = made.forecast.outlook(history, demand, items.lead + 1, history.length)
    book = Textbook(*(x[:, -1] for x in textbook(items, outlook)))
    chosen = candidate(made.returned, made.parameters, folder)
    # With no sale to go by, only the planner's own levels can say what an item needs.
    is_new, has_levels = ~demand.known.any(1), np.isfinite(items.low)

    def levels(shelves: Shelves) -> Any:
        return np.where(is_new, [items.low, items.high], chosen(shelves, book))

    order = order_for(items, shelves.position, *levels(shelves))
    # Levels may be copied into another system, so they must not rest on today's empty shelf.
    low, high = levels(Shelves(items._replace(on_hand=np.ceil(book.mean))))
    is_cut = (made.returned != "learned") & (order < order_for(items, shelves.position, low, high))
    remarks = {
        "no sales yet: your levels": is_new & has_levels,
        "no sales yet: order by hand": is_new,
        "below max: it will run out before this comes": is_cut,
    }
    table = pd.DataFrame({"item": items.names, "order": order, "min": low, "max": high})
    table["position"], table["forecast"] = shelves.position, (book.mean * ~is_new).round(2)
    table["note"] = np.select(list(remarks.values()), list(remarks), "")
    # A network's levels move with the stock, so they cannot be kept as a rule's can.
    return table.drop(columns=["min", "max"] * (made.returned == "learned"))


def _write(table: pd.DataFrame, path: Path) -> None:
    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return value
        return "" if np.isnan(value) else int(value) if value % 1 == 0 else round(value, 6)

    lines = [list(table), *([cell(x) for x in row] for row in table.itertuples(index=False))]
    atomic.write_bytes(path, as_csv(lines), overwrite=False)
