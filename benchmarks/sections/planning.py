"""`plan` on the real sales of the VN2 contest, and on generated stores."""

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.harness import SEEDS, Bench, publish, spread, usage
from benchmarks.internals import planned_levels
from benchmarks.problems.stores import Store
from nbwpg_torch import orders, plan

SEEN, WEEKS, LEAD, HOLDING = 157, 8, 2, 0.2  # the contest's terms. A lost sale costs 1.
STRETCHES = range(SEEN - 6 * WEEKS, SEEN, WEEKS)  # the weeks that each earlier run sees
COVERS = np.arange(2.0, 5.01, 0.25)
DAYS, LATER_DAYS, STORES = 730, 10_000, 20
Orderer = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # from the week, stock and due


class Contest:
    """`folder` has the contest's sales.csv, in_stock.csv and initial_state.csv."""

    def __init__(self, folder: str, copies: int = 1) -> None:
        sales, stocked, state = (
            pd.concat([pd.read_csv(Path(folder, f"{name}.csv"), index_col=[0, 1])] * copies)
            for name in ("sales", "in_stock", "initial_state")
        )
        self.names = [f"S{store} P{item} #{k}" for k, (store, item) in enumerate(sales.index)]
        self.demand, self.shown = sales.to_numpy(), sales.where(stocked.to_numpy())
        self.state = state[["End Inventory", "In Transit W+1", "In Transit W+2"]].to_numpy(float)

    def write(self, folder: Path, weeks: int, state: np.ndarray) -> tuple[Path, Path]:
        sales, items = folder / "sales.csv", folder / "items.csv"
        self.shown.iloc[:, :weeks].set_axis(pd.Index(self.names, name="item")).to_csv(sales)
        sheet = pd.DataFrame(state[:, :3], self.names, ["on_hand", "due_1", "due_2"])
        sheet.assign(holding_cost=HOLDING, shortage_cost=1, lead=LEAD).to_csv(
            items, index_label="item"
        )
        return sales, items

    def play(self, order: Orderer, weeks: range, state: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost after the first two weeks, which no order can reach, and the last state."""
        stock, due, costs = state[:, 0], np.c_[state[:, 1:3], 0 * state[:, 0]], []
        for week in weeks:
            due[:, LEAD] = order(week, stock, due)
            left = stock + due[:, 0] - self.demand[:, week]
            stock, due = left.clip(0), np.c_[due[:, 1:], 0 * left]
            costs.append(HOLDING * stock.sum() + (stock - left).sum())
        return float(sum(costs[LEAD:])), np.c_[stock, due[:, :2]]

    def covering(self, cover: float) -> Orderer:
        """Up to so many weeks of the organiser's forecast. With four, it is his benchmark."""
        season = pd.to_datetime(self.shown.columns).isocalendar().week.to_numpy(int).clip(max=52)

        def order(week: int, stock: np.ndarray, due: np.ndarray) -> np.ndarray:
            past = self.shown.iloc[:, :week]
            factors = past.mean().groupby(season[:week]).mean()
            level = (past / factors[season[:week]].to_numpy()).iloc[:, -13:].mean(axis=1).fillna(0)
            coming = factors[(season[week] + np.arange(6) - 1) % 52 + 1].to_numpy()
            target = level.to_numpy() * (coming @ (cover - np.arange(6)).clip(0, 1))
            return (target - stock - due.sum(1)).clip(0).round()

        return order

    def start(self, week: int) -> np.ndarray:
        """The contest's own, or else what the benchmark's orders would have left."""
        before = range(week - WEEKS, week)
        return (
            self.state if week == SEEN else self.play(self.covering(4), before, 0 * self.state)[1]
        )


def contest_run(folder: str, seen: int, seed: int) -> dict[str, Any]:
    contest, weeks, began = Contest(folder), range(seen, seen + WEEKS), time.process_time()
    state = contest.start(seen)
    with tempfile.TemporaryDirectory() as name:
        run = (scratch := Path(name)) / "plan"
        returned = plan(*contest.write(scratch, seen, state), run, seed=seed)["returned"]
        found = {"returned": returned} | usage(began)

        def weekly(week: int, stock: np.ndarray, due: np.ndarray) -> np.ndarray:
            return orders(run, *contest.write(scratch, week, np.c_[stock, due]))["order"].to_numpy()

        def by(levels: Any, week: int, stock: np.ndarray, due: np.ndarray) -> np.ndarray:
            return (levels(week, stock, due)[1] - stock - due.sum(1)).clip(0)

        found["plan"] = contest.play(weekly, weeks, state)[0]
        for name in ("tuned", "learned"):
            levels = planned_levels(run, *contest.write(scratch, weeks.stop, state), name)
            found[name] = contest.play(partial(by, levels), weeks, state)[0]
    return found | {"covers": [contest.play(contest.covering(x), weeks, state)[0] for x in COVERS]}


def _contest_folder() -> str:
    if not (folder := os.environ.get("VN2")):
        raise SystemExit(
            "Set VN2 to the folder of the contest's files. docs/results.md says which."
        )
    return folder


def _publish_contest(name: str, labels: list[str], runs: list[dict[str, Any]]) -> None:
    covers = np.array([run["covers"] for run in runs])
    best, usual = covers.sum(0).argmin(), COVERS.tolist().index(4)
    scores = np.c_[
        covers[:, [usual, best]], [[x[k] for k in ("tuned", "learned", "plan")] for x in runs]
    ]
    rows = [
        (label, *(f"{x:,.0f}" for x in row), run["returned"])
        for label, row, run in zip(labels, scores, runs, strict=True)
    ]
    rows.append(("mean", *(f"{x:,.0f}" for x in scores.mean(0)), ""))
    headers = "the benchmark", f"the best fixed cover, {COVERS[best]:g} weeks", "tuned", "learned"
    publish(name, ("", *headers, "the plan", "returned"), rows)


def vn2(bench: Bench) -> None:
    (runs,) = bench.by_seed([partial(contest_run, _contest_folder(), SEEN)])
    _publish_contest("vn2", [f"seed {seed}" for seed in SEEDS[:3]], runs)


def vn2_earlier(bench: Bench) -> None:
    runs = bench.run([partial(contest_run, _contest_folder(), x, SEEDS[0]) for x in STRETCHES])
    _publish_contest("vn2-earlier", [f"after {x} weeks" for x in STRETCHES], runs)


def scaled_run(folder: str, copies: int) -> dict[str, float]:
    contest, began = Contest(folder, copies), time.process_time()
    with tempfile.TemporaryDirectory() as name:
        plan(*(tables := contest.write(Path(name), SEEN, contest.state)), run := Path(name, "plan"))
        found, began = usage(began), time.process_time()
        orders(run, *tables)
    return found | {"items": len(contest.names), "orders": time.process_time() - began}


def plan_scaling(bench: Bench) -> None:
    runs = bench.run([partial(scaled_run, _contest_folder(), copies) for copies in (1, 10)])
    rows = [
        [f"{x[k]:,.0f}" for k in ("items", "seconds", "megabytes")] + [f"{x['orders']:.1f}"]
        for x in runs
    ]
    publish(
        "plan-scaling", ("items", "plan, CPU seconds", "megabytes", "orders, CPU seconds"), rows
    )


def store_run(seed: int) -> dict[str, Any]:
    store, days = Store(seed), range(DAYS, DAYS + LATER_DAYS)
    with tempfile.TemporaryDirectory() as name:
        summary = plan(*store.write(Path(name), DAYS), run := Path(name, "plan"), seed=seed)
        cost, fills = store.play(planned_levels(run, *store.write(Path(name), days.stop)), days)
    today = store.play(lambda *_: store.sheet[["min", "max"]].to_numpy().T, days)[0]
    low, high = summary["saving"]["interval"]
    return {
        "covers": bool(low <= today - cost <= high),
        "saving": 100 * (1 - cost / today),
        "margin": 50 * (high - low) / today,
        "fill": 100 * float(np.average(fills, weights=store.mean)),
        "met": 100 * float(np.mean(fills >= 0.97)),
        "worst": 100 * float(fills.min()),
    }


def stores(bench: Bench) -> None:
    (runs,) = bench.by_seed([partial(store_run)], STORES)
    titles = {"saving": "true saving, %", "margin": "the interval's margin, points"}
    titles |= {"fill": "demand met, %", "met": "items at 97% or more, %", "worst": "worst item, %"}
    row = [spread([run[key] for run in runs], ".1f") for key in titles]
    covered = f"{sum(run['covers'] for run in runs)} of {STORES}"
    publish("stores", ("true saving within the interval", *titles.values()), [[covered, *row]])
