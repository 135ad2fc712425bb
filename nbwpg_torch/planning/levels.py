"""Reorder levels: the textbook's from a forecast, and the rule that shifts them.

An item is ordered when its position, which is its stock and all that is due, is at its `low` level
or below. The order brings it up to its `high` level, in whole packs and at least the minimum.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc, gammainccinv

from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.planning.forecast import Outlook
from nbwpg_torch.planning.tables.items import Items

SIGNALS = (
    "variation",
    "shortfall",
    "surplus",
    "stock",
    "last_due",
    "size",
    "lot",
    "safety",
    "lead",
)
RANGES = {"safety": (-2.0, 2.0), "lumpy": (-4.0, 4.0), "forgone": (0.0, 1.0), "cycle": (-0.7, 0.7)}
_HALVINGS = 14


class Textbook(NamedTuple):
    """[..., T + 1] each. Demand over the horizon is taken to have a gamma distribution."""

    mean: Floats
    deviation: Floats  # with that of the lead time
    point: Floats  # the position below which to order
    lot: Floats  # the economic order quantity
    price: Floats  # of a lost sale, at which that point would be the cheapest

    def levels(self, shifts: Floats) -> tuple[Floats, Floats]:
        """`shifts` [..., 2] move the point by so many deviations, and the lot in the logarithm."""
        low = np.maximum(np.rint(self.point + shifts[..., 0] * self.deviation), 0) - 1
        return low, low + np.maximum(np.rint(self.lot * np.exp(shifts[..., 1])), 1)


def textbook(items: Items, outlook: Outlook) -> Textbook:
    of = items.take(np.s_[:, None])
    rate, lead = outlook.mean / (of.lead + 1), (of.lead_min + of.lead_max) / 2
    mean = rate * (lead + 1)
    variance = outlook.deviation**2 + rate**2 * ((of.lead_max - of.lead_min + 1) ** 2 - 1) / 12
    lot = np.sqrt(2 * of.order_cost * outlook.rate / of.holding_cost)
    shape, scale = mean**2 / variance, variance / mean
    order = np.maximum(np.maximum(lot, rate), np.maximum(of.pack, of.moq))
    # One more unit is held for a whole cycle, and saves a sale if that cycle runs short.
    held = of.holding_cost * np.where(order > 1, order, rate) / rate
    point = scale * gammainccinv(shape, held / (held + of.shortage_cost))
    if (rows := items.fill_rate > 0).any():
        # Between large orders, the position passes the point halfway through a period on average.
        exposed = shape - rate / scale * (1 - rate / order) / 2
        parts = exposed[rows], scale[rows], order[rows], 1 - of.fill_rate[rows]
        point[rows] = np.maximum(point[rows], _point_for_fill(*parts))
    risk = gammaincc(shape, (point + 0.5) / scale).clip(1e-6)
    price = np.where(of.fill_rate > 0, held * (1 - risk) / risk, 0)
    return Textbook(mean, np.sqrt(variance), point, lot, np.maximum(price, of.shortage_cost))


def cover(
    rows: Any, safety: float = 0.0, lumpy: float = 0.0, forgone: float = 0.0, cycle: float = 0.0
) -> Floats:
    """The rule that is tuned. From each row's SIGNALS, it gives the shifts of its levels.

    It adds `safety` deviations, and more if demand is `lumpy`. Sales that will be lost before the
    order comes need no stock, so the share `forgone` of them is left out.
    """
    shifts: Any = np.full((len(rows), 2), cycle, np.float32)
    shifts[:, 0] = (safety + lumpy * (rows[:, 0] - 0.3) - forgone * rows[:, 1]).clip(-5, 5)
    return shifts


def order_for(items: Items, position: Floats, low: Floats, high: Floats) -> Floats:
    packs = np.ceil(np.maximum(high - position, items.moq) / items.pack - 1e-9)
    return np.where((position <= low) & (position < high), packs * items.pack, 0.0)


def _point_for_fill(shape: Floats, scale: Floats, order: Floats, allowed: Floats) -> Floats:
    """The least at which a cycle loses no more than the `allowed` share of one order."""

    def lost(level: Floats) -> Floats:
        return shape * scale * gammaincc(shape + 1, level / scale) - level * gammaincc(
            shape, level / scale
        )

    low, high = np.zeros_like(shape), scale * (gammainccinv(shape + 1, allowed / 2) + 1)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = lost(middle) - lost(middle + order) > allowed * order
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return high
