"""Playing the candidates on later periods, choosing among them, and the saving's interval."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.planning.candidates import Candidate
from nbwpg_torch.planning.levels import Textbook
from nbwpg_torch.planning.replay import Record
from nbwpg_torch.planning.shelves import Outcome, Shelves

_ROWS, _REPEATS = 10_000, (4, 64)  # that are played at once, and the repeats that they may make
_BLOCKS = 4, 8  # the fewest that give an interval, and the most
_CLEAR, _SURE = 0.9, 0.975  # the confidence in a lead, and in a missed fill rate


class Played(NamedTuple):
    """[N, periods] each, as means over the repeats. They are 0 where demand is unknown."""

    cost: Floats  # with that of lost sales
    lost: Floats
    demand: Floats
    stock: Floats
    example: Floats  # [2, N, periods] the stock and the orders of one repeat


def play(record: Record, candidate: Candidate, periods: range, seed: int) -> Played:
    """Each candidate gets earlier periods in which to reach its own stock, and those do not count.

    The repeats begin at different points of the ordering cycle, and draw their own lead times. So
    no candidate gains by an order that happens to fall just after the end.
    """
    count, random = len(record.items.names), np.random.default_rng(seed)
    repeats = int(np.clip(_ROWS // count, *_REPEATS))
    item, began = np.tile(np.arange(count), repeats), max(periods.start - 2 * len(periods), 0)
    shelves, first = Shelves(record.items.take(item)), record.first.clip(began)[item]
    phase, outcomes = (np.arange(len(item)) // count + 0.5) / repeats, []
    for t in range(began, periods.stop):
        book = Textbook(*(x[item, t] for x in record.book))
        if len(rows := np.flatnonzero(first == t)):
            shelves.fill(rows, np.rint(book.point[rows]))
            low, high = candidate(shelves, book)
            lot = np.maximum(high - low, np.maximum(shelves.items.pack, shelves.items.moq))
            shelves.fill(rows, np.ceil(low + phase * lot)[rows].clip(0))
        levels, luck = candidate(shelves, book), random.random(len(item))
        outcome = shelves.step(levels, record.demand.units[item, t], luck)
        if t in periods:
            each = np.reshape(outcome, (len(outcome), repeats, count))
            outcomes.append([each.mean(1), each[:, repeats // 2].copy()])
    mean, one = (Outcome(*x) for x in np.moveaxis(np.array(outcomes), 0, -1))
    is_played = np.array(periods) >= record.first[:, None]
    counts = record.demand.known[:, periods] & is_played
    cost = mean.cost + record.items.shortage_cost[:, None] * mean.lost
    demand, example = record.demand.units[:, periods], np.array([one.stock, one.order]) * is_played
    return Played(cost * counts, mean.lost * counts, demand * counts, mean.stock * counts, example)


def margin(series: Floats, record: Record) -> float:
    """Of the 95% interval for the mean of `series` [periods]. It is infinite if they are too few.

    All the items are summed first, so whatever moves them together shows in full. Long ordering
    cycles tie neighbouring blocks together too, so it is the wider of those by many and by few.
    """
    if (count := _blocks(series, record)) < _BLOCKS[0]:
        return np.inf
    return max(_margin(series, blocks, _SURE) for blocks in (count, _BLOCKS[0]))


def simplest_winner(played: dict[str, Played], record: Record, end: int) -> str:
    """The candidates come simplest first, and each must clearly beat the best before it."""
    items, groups = record.items, list(record.service_groups(end).values())
    extra = record.mean_before(record.book.price, end) - items.shortage_cost

    def doubt(series: Floats, confidence: float) -> float:
        """A choice must be made even from a stretch that is too short for a true interval."""
        return _margin(series, min(max(_blocks(series, record), 3), len(series)), confidence)

    def missed(name: str, confidence: float) -> float:
        """How far it is clearly below the fill rates."""
        excess = played[name].lost - (1 - items.fill_rate[:, None]) * played[name].demand
        return sum(max(x.mean() - doubt(x, confidence), 0) for x in (w @ excess for w in groups))

    best, *others = played
    for name in others:
        saving = (played[best].cost - played[name].cost).sum(0)
        if best == "tuned":  # both aim at the same fill rates, so serving less is no saving
            saving = saving + extra.clip(0) @ (played[best].lost - played[name].lost)
        is_cheaper = saving.mean() > doubt(saving, _CLEAR)
        serves_better = missed(best, _CLEAR) > missed(name, _CLEAR)
        serves_enough = missed(name, _SURE) <= missed(best, _SURE)
        best = (
            name if (is_cheaper and serves_enough) or (serves_better and best == "rule") else best
        )
    return best


def _blocks(series: Floats, record: Record) -> int:
    """Each is two horizons long at least, since one surprise costs money for a whole horizon."""
    return min(int(len(series) // (2 * np.median(record.items.lead + 1))), _BLOCKS[1])


def _margin(series: Floats, count: int, confidence: float) -> float:
    means = [block.mean() for block in np.array_split(series, count)]
    return float(stdtrit(count - 1, confidence) * np.std(means, ddof=1) / count**0.5)
