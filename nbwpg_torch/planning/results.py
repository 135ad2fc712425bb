"""A plan's figures, all of which come from the periods that were held out."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from nbwpg_torch.planning.backtest import Played, margin
from nbwpg_torch.planning.replay import Record
from nbwpg_torch.planning.stored import BACKTEST, Plan
from nbwpg_torch.planning.tables.sales import History
from nbwpg_torch.report.numbers import percent
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import SUMMARY

MOST_PICTURED = 1_000  # items
_MUCH_HIDDEN = 0.05  # of the held-out sales


def store_results(
    folder: Path, plan: Plan, history: History, record: Record, test: dict[str, Played], chosen: int
) -> dict[str, Any]:
    """`chosen` is the first period that learning did not see. It returns the summary."""
    after, dates = test[plan.returned], history.dates(history.length).strftime("%Y-%m-%d")
    held = history.length - after.cost.shape[1]
    spans = {"learned": (0, chosen), "chosen": (chosen, held), "tested": (held, history.length)}
    summary = {
        "format": storage.FORMAT,
        "returned": plan.returned,
        "parameters": plan.parameters,
        "items": len(history.items),
        "period": plan.period,
        "periods": {name: [dates[a], dates[b - 1]] for name, (a, b) in spans.items()},
        "candidates": {name: _figures(played) for name, played in test.items()},
        "saving": _saving(test["rule"], after, record) if "rule" in test else None,
        "learning_saves": _saving(test["tuned"], test["learned"], record),
        "warnings": _warnings(history, record, after),
    }
    arrays = {"target": record.items.fill_rate, "sold": after.demand.sum(1)}
    shown = {"before": test.get("rule"), "after": after}
    order = np.argsort(-(shown["before"] or after).cost.sum(1), kind="stable")
    for name, played in ((name, x) for name, x in shown.items() if x):
        arrays[name] = np.c_[played.cost.mean(1), played.lost.sum(1), played.stock.mean(1)]
    arrays = {name: x[order] for name, x in arrays.items()}
    pictured = order[:MOST_PICTURED]
    arrays["sales"] = history.sales[pictured, held:]
    arrays |= {f"{k}_example": x.example[:, pictured] for k, x in shown.items() if x}
    tensors = {name: torch.tensor(x) for name, x in arrays.items()}
    storage.write_tensors(
        folder / BACKTEST, tensors | {"items": record.items.names[order].tolist()}
    )
    storage.write_json(folder / SUMMARY, summary)
    return summary


def _figures(played: Played) -> dict[str, float | None]:
    """For each period, over all the items."""
    demand = played.demand.sum()
    return {
        "cost": float(played.cost.sum(0).mean()),
        "fill_rate": float(1 - played.lost.sum() / demand) if demand else None,
        "stock": float(played.stock.sum(0).mean()),
    }


def _saving(before: Played, after: Played, record: Record) -> dict[str, Any]:
    series = (before.cost - after.cost).sum(0)
    mean, doubt = float(series.mean()), margin(series, record)
    if np.isinf(doubt):
        return {"estimate": mean, "interval": None, "verdict": "too short"}
    verdict = "unclear" if abs(mean) <= doubt else "better" if mean > 0 else "worse"
    verdict = verdict if series.any() else "same"
    return {"estimate": mean, "interval": [mean - doubt, mean + doubt], "verdict": verdict}


def _warnings(history: History, record: Record, played: Played) -> list[str]:
    found, periods, items = [], played.cost.shape[1], record.items
    if np.isinf(margin(played.cost.sum(0), record)):
        found.append(
            f"The history is too short to tell what any plan saves: only {periods} "
            f"{history.period.name}s could be held out, and the test needs about eight lead times."
        )
    is_open = record.demand.known.cumsum(1)[:, -periods:] > 0
    is_hidden = (history.empty | np.isnan(history.sales))[:, -periods:]
    if (share := (is_hidden & is_open).sum() / max(is_open.sum(), 1)) > _MUCH_HIDDEN:
        found.append(
            f"In {percent(share)} of the tested sales, the shelf was empty or the cell was. That "
            "demand is estimated, or left out where nothing sold, so the figures are less sure."
        )
    excess = (
        (items.fill_rate > 0) * (played.lost.T - (1 - items.fill_rate) * played.demand.T)
    ).sum(1)
    if excess.mean() > np.nan_to_num(margin(excess, record), posinf=0):
        found.append("In the test, the plan fell short of the fill rates that were asked for.")
    if 0 < (count := int(np.isnan(items.low).sum())) < len(items.low):
        found.append(
            f"{count:,} items have no min and max, so today's figures use the tuned rule there."
        )
    return found
