"""Stock and open orders, one period at a time. Demand that finds no stock is lost."""

from typing import NamedTuple

import numpy as np

from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.planning.levels import Textbook, order_for
from nbwpg_torch.planning.tables.items import Items


class Outcome(NamedTuple):
    """[R] of one period."""

    cost: Floats  # of stock and orders, without that of lost sales
    lost: Floats
    stock: Floats  # at its end
    order: Floats


class Shelves:
    """R rows, each of which is one item. They begin as the item sheet has them."""

    def __init__(self, items: Items) -> None:
        self.items, self.stock, self.due = items, items.on_hand.copy(), items.due.copy()
        self._rows, self._periods = np.arange(len(self.stock)), np.arange(1, self.due.shape[1] + 1)

    @property
    def position(self) -> Floats:
        return self.stock + self.due.sum(1)

    def fill(self, rows: Integers, stock: Floats) -> None:
        self.stock[rows], self.due[rows] = stock, 0

    def signals(self, book: Textbook) -> Floats:
        """[R, F] the SIGNALS, which are free of each item's scale."""
        lead, size = self.items.lead, book.mean + book.deviation
        supply = self.stock[:, None] + self.due.cumsum(1)
        short = (book.mean / (lead + 1))[:, None] * self._periods - supply
        columns = (
            book.deviation / size,
            (short * (self._periods <= lead[:, None])).max(1, initial=0) / book.deviation,
            (supply[:, -1] - book.point) / book.deviation,
            self.stock / size,
            self.due[self._rows, np.maximum(lead - 1, 0)] / size,
            np.log(size),
            np.log1p(np.maximum(book.lot, self.items.pack) / size),
            (book.point - book.mean) / book.deviation,
            np.log1p(lead),
        )
        return np.array(columns, np.float32).T.clip(-8, 8)

    def step(self, levels: tuple[Floats, Floats], demand: Floats, luck: Floats) -> Outcome:
        """Order, receive, and sell. `luck` [R] is uniform, and decides the lead times."""
        items = self.items
        order = order_for(items, self.position, *levels)
        lead = items.lead_min + (luck * (items.lead_max - items.lead_min + 1)).astype(np.int64)
        self.due[self._rows, lead] += order
        left = self.stock + self.due[:, 0] - demand
        self.due[:, :-1], self.due[:, -1] = self.due[:, 1:], 0
        self.stock = np.maximum(left, 0)
        cost = items.holding_cost * self.stock + items.order_cost * (order > 0)
        return Outcome(cost, self.stock - left, self.stock.copy(), order)
