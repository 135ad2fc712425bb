"""Generated stores, whose true costs are known by simulating them for far longer."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

WEEKDAYS = np.array([0.9, 0.8, 0.85, 1.0, 1.25, 1.45, 0.75])
FIRST = "2023-01-02"


class Store:
    """Fast and slow items, with weeks of promotion and a weekly shock that they all share."""

    def __init__(self, seed: int, items: int = 30) -> None:
        random = np.random.default_rng([seed, 44])
        self.seed, self.mean = seed, np.exp(random.uniform(np.log(0.3), np.log(30), items))
        self.shape = self.mean**0.6 * random.uniform(0.6, 1.6, items)
        self.uplift = np.where(random.random(items) < 0.6, random.uniform(1.5, 3, items), 1)
        price = (25 * self.mean**-0.5 * random.uniform(0.6, 1.6, items)).round(2)
        lead, order_cost = random.integers(1, 9, items), random.choice([2.0, 5.0, 8.0], items)
        pack = np.select([self.mean > 10, self.mean > 2], [12, 6], 1)
        low = np.ceil(self.mean * (lead + 1 + random.uniform(4, 16, items)))
        high = low + np.ceil(self.mean * random.uniform(7, 30, items))
        self.sheet = pd.DataFrame(
            {
                "item": [f"P{k:03}" for k in range(items)],
                "unit_cost": price,
                "holding_rate": 0.25,
                "fill_rate": 0.97,
                "order_cost": order_cost,
                "lead_min": lead,
                "lead_max": lead + random.choice([0, 2], items),
                "pack": pack,
                "moq": pack * random.integers(1, 3, items),
                "min": low.astype(int),
                "max": high.astype(int),
                "on_hand": (low + random.random(items) * (high - low)).astype(int),
            }
        )

    def demand(self, days: int) -> tuple[np.ndarray, np.ndarray]:
        """[days, items] the units and the promotions. More days continue the same history."""
        weeks, items = -(-days // 7), len(self.mean)
        offers, shocks, sales = (np.random.default_rng([self.seed, k]) for k in range(3))
        promoted = ((offers.random((weeks, items)) < 0.08) & (self.uplift > 1)).repeat(7, 0)[:days]
        shared = np.outer(shocks.gamma(40, 1 / 40, weeks), WEEKDAYS).reshape(-1, 1)[:days]
        mean = self.mean * shared * np.where(promoted, self.uplift, 1)
        return sales.negative_binomial(self.shape, self.shape / (self.shape + mean)), promoted

    def write(self, folder: Path, days: int) -> tuple[Path, Path]:
        units, promoted = self.demand(days)
        index = pd.MultiIndex.from_product(
            [pd.date_range(FIRST, periods=days), self.sheet["item"]], names=["date", "item"]
        )
        table = pd.DataFrame({"units": units.ravel(), "promo": 1 * promoted.ravel()}, index)
        table.to_csv(sales := folder / "sales.csv")
        self.sheet.to_csv(items := folder / "items.csv", index=False)
        return sales, items

    def play(self, levels: Any, days: range, warm: int = 400) -> tuple[float, np.ndarray]:
        """The cost of a day, and each item's fill rate. `levels(day, stock, due)` gives both."""
        of = {name: column.to_numpy() for name, column in self.sheet.items()}
        units, random = self.demand(days.stop)[0], np.random.default_rng(0)
        stock, due = 1.0 * of["on_hand"], np.zeros((len(self.mean), of["lead_max"].max() + 1))
        costs, met = [], []
        for day in days:
            (low, high), position = levels(day, stock, due), stock + due.sum(1)
            wanted = np.maximum(high - position, of["moq"]) * (position <= low)
            lead = random.integers(of["lead_min"], of["lead_max"] + 1)
            due[np.arange(len(lead)), lead] += np.ceil(wanted / of["pack"]) * of["pack"]
            met.append(np.minimum(stock + due[:, 0], units[day]))
            stock, due = stock + due[:, 0] - met[-1], np.c_[due[:, 1:], 0 * stock]
            costs.append(stock @ of["unit_cost"] * 0.25 / 365 + of["order_cost"] @ (wanted > 0))
        return float(np.mean(costs[warm:])), np.sum(met[warm:], 0) / units[days[warm:]].sum(0)
