"""The environment that `tune` and `train` play: recorded demand, for a few items at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.planning.demand import Demand
from nbwpg_torch.planning.levels import SIGNALS, Textbook
from nbwpg_torch.planning.shelves import Shelves
from nbwpg_torch.planning.tables.items import Items

Shifts = Callable[[Floats], Floats]  # from SIGNALS [R, F] to the shifts [R, 2] of the levels
_SHIFTS, _ADJUSTMENTS = (5, 1), (0.75, 0.3)  # the largest: of the textbook, and of a tuned rule
_KNOWN_FIRST = 2  # periods of sales before an item is played, since a forecast needs some
# Items scatter around their mean fill rate, so that mean must leave some of the allowance unused.
_OF_ALLOWANCE = 0.9


class Record(NamedTuple):
    """All that a simulation needs of N items and T periods."""

    items: Items
    demand: Demand
    book: Textbook

    @property
    def first(self) -> Integers:
        """[N] the period from which each item is played."""
        is_early = self.demand.known.cumsum(1) < _KNOWN_FIRST
        return is_early.sum(1) + 1

    def mean_before(self, values: Floats, end: int) -> Floats:
        """[N] over the periods that are played, or 0 if there are none."""
        is_played = np.arange(end) >= self.first[:, None]
        return (values[:, :end] * is_played).sum(1) / is_played.sum(1).clip(1)

    def service_groups(self, end: int) -> dict[str, Floats]:
        """[N] weights under which each item counts alike, for the slow and the fast ones apart."""
        sold = self.mean_before(self.demand.units, end)
        has_target: Flags = (self.items.fill_rate > 0) & (sold > 0)
        is_slow = sold < np.median(sold[has_target].tolist() or 0)
        groups = {"slow": has_target & is_slow, "fast": has_target & ~is_slow}
        return {name: x / sold.clip(1e-9) / x.sum() for name, x in groups.items() if x.any()}


class Replay(gymnasium.Env):
    """Each row follows one item through the periods before `end`, and then takes up another.

    Dear items are drawn more often and count for less, so all the rows' rewards are of one size.
    An action shifts the textbook's levels. If there is a `rule`, it shifts that rule's instead.
    """

    observation_names = SIGNALS

    def __init__(self, record: Record, end: int, rows: int, rule: Shifts | None = None) -> None:
        self.observation_space = Box(-8, 8, (rows, len(SIGNALS)))
        reach = np.tile(np.array(_ADJUSTMENTS if rule else _SHIFTS, np.float32), (rows, 1))
        self.action_space = Box(-reach, reach)
        self._record, self._end, self._rule, self._first = record, end, rule, record.first
        self._rows = rows
        items, book = record.items.take(np.s_[:, None]), record.book
        usual = record.mean_before(items.holding_cost * (book.deviation + book.lot), end)
        self._chances, self._weights = (
            (usual / usual.sum()).cumsum(),
            1 / (rows * usual.clip(1e-12)),
        )
        self._groups = {
            name: weights * self._weights * usual.sum()
            for name, weights in record.service_groups(end).items()
        }
        # Without prices, a network could meet a mean fill rate by giving up the dear items.
        self._prices = record.mean_before(book.price, end) if rule else record.items.shortage_cost

    @property
    def limits(self) -> list[str]:
        return [f"lost_{name}/allowed_{name}<={_OF_ALLOWANCE}" for name in self._groups]

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        rows, random = self._rows, self.np_random
        self._item = self._drawn(rows)
        self._time = random.integers(self._first[self._item], self._end)
        self._shelves, book = Shelves(self._record.items.take(self._item)), self._book()
        self._shelves.fill(np.arange(rows), np.rint(book.point + random.random(rows) * book.lot))
        return self._observed(), {}

    def step(self, action: Floats) -> Any:
        item, shelves = self._item, self._shelves
        shifts = action + self._rule(self._seen) if self._rule else action
        demand = self._record.demand.units[item, self._time]
        outcome = shelves.step(self._now.levels(shifts), demand, self.np_random.random(len(item)))
        rewards = -(outcome.cost + self._prices[item] * outcome.lost) * self._weights[item]
        info = {"row_rewards": rewards}
        for name, weights in self._groups.items():
            info[f"lost_{name}"] = weights[item] * outcome.lost
            info[f"allowed_{name}"] = weights[item] * demand * (1 - shelves.items.fill_rate)
        self._time = self._time + 1
        if len(rows := np.flatnonzero(self._time == self._end)):
            self._take_up_others(rows)
        return self._observed(), float(rewards.sum()), False, False, info

    def _take_up_others(self, rows: Integers) -> None:
        """Stock carries over in proportion, since a fresh start would reward running it down."""
        before, shelves, self._item = self._book(), self._shelves, self._item.copy()
        self._item[rows] = self._drawn(len(rows))
        self._time[rows] = self._first[self._item[rows]]
        old, new = (x.point[rows] + x.lot[rows] + 1 for x in (before, self._book()))
        shelves.items = self._record.items.take(self._item)
        shelves.stock[rows] = np.rint(shelves.stock[rows] * new / old)
        shelves.due[rows] = np.rint(shelves.due[rows] * (new / old)[:, None])

    def _drawn(self, count: int) -> Integers:
        return self._chances.searchsorted(self.np_random.random(count) * self._chances[-1], "right")

    def _book(self) -> Textbook:
        return Textbook(*(x[self._item, self._time] for x in self._record.book))

    def _observed(self) -> Floats:
        self._now = self._book()
        self._seen = self._shelves.signals(self._now)
        return self._seen
