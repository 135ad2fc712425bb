"""A plan's folder. It holds only text, arrays and the two runs, and no code."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from nbwpg_torch import atomic
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.planning.candidates import LEARNING, TUNING
from nbwpg_torch.planning.forecast import Forecast
from nbwpg_torch.planning.seasons import Seasons
from nbwpg_torch.planning.tables.both import Reading
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import CONFIG, SUMMARY

PLAN, ORDERS, BY_ITEM, BACKTEST = "plan.json", "orders.csv", "by_item.csv", "backtest.pt"
REPORT = "report.html"
UNFINISHED = "Name the folder of a finished `nbwpg plan`. If it was stopped, plan again."


class Plan(NamedTuple):
    """All that was learned, but for the network's weights, which its own run keeps."""

    period: str
    foresight: int
    forecast: Forecast
    parameters: dict[str, float]
    returned: str
    reading: Reading


@contextmanager
def claimed(folder: Path, settings: dict[str, Any]) -> Iterator[None]:
    """Make the folder this plan's own. Nothing in it is ever overwritten."""
    with atomic.writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with storage.lock(folder):
        for name in (CONFIG, SUMMARY, PLAN, ORDERS, BY_ITEM, BACKTEST, REPORT, TUNING, LEARNING):
            if (folder / name).exists():
                raise InputError(f"{folder} already holds {name}. Name another --run-dir.")
        storage.write_json(folder / CONFIG, {"kind": "plan", "config": settings})
        yield


def store_plan(folder: Path, plan: Plan) -> None:
    forecast = plan.forecast._asdict() | {"seasons": plan.forecast.seasons._asdict()}
    parts = {"forecast": forecast, "reading": plan.reading._asdict()}
    storage.write_json(folder / PLAN, plan._asdict() | parts)


def load_plan(folder: Path) -> Plan:
    stored = storage.read_json(folder / PLAN, UNFINISHED)
    with blaming(f"{folder / PLAN} does not hold a plan"):
        forecast = stored["forecast"] | {"seasons": Seasons(**stored["forecast"]["seasons"])}
        stored |= {"forecast": Forecast(**forecast), "reading": Reading.of(stored["reading"])}
        return Plan(*(stored[name] for name in Plan._fields))
