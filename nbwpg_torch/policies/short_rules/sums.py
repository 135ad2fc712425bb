"""The sums of inputs that a short rule may test, or order up to."""

import numpy as np

from nbwpg_torch.mdp.model import Floats

Sum = dict[int, int]  # each input in it, and its sign

_MOST_SUMMED = 16  # with more inputs, there are too many partial sums to try
_MOVING = 0.02  # the share of the steps in which a stock changes, at least
_ALIKE = 3.0  # inputs are counted together if their effects on an order are within this factor


def sums_of(values: Floats, orders: Floats, count: int) -> tuple[list[Sum], list[int]]:
    """Each input alone, and sums of the first `count`; and which of these an order may top up.

    The examples are `values` [N, inputs], and the amounts that were chosen there, `orders` [N, K].
    """
    # Unless the orders show otherwise, only like is added to like: counts, real numbers or flags.
    amounts = [k for k in range(count) if len(np.unique(values[:, k])) > 2]
    flags = {k: 1 for k in range(count) if k not in amounts and np.ptp(values[:, k])}
    counts = [k for k in amounts if not (values[:, k] % 1).any()]
    levels = _runs(counts) + _runs([k for k in amounts if k not in counts])
    levels += [_position(values, order, amounts) for order in orders.T if amounts]
    sums: list[Sum] = [{k: 1} for k in range(values.shape[1])]
    for each in (*levels, flags):
        if each and each not in sums:
            sums.append(each)
    return sums, [k for k, each in enumerate(sums) if each in levels]


def row_sums_of(
    values: Floats, orders: Floats, count: int, rows: int
) -> tuple[list[Sum], list[int]]:
    """The same for examples that come in `rows`, step after step.

    A row's columns are seldom of one kind, so only those that its orders treat alike are added.
    What merely describes a row, such as its price, and what all rows share, are no part of a stock.
    """
    table = values.reshape(-1, rows, values.shape[1])
    moves = (np.diff(table, axis=0) != 0).mean((0, 1)) > _MOVING
    is_own = np.ptp(table, axis=1).any(0) | (rows == 1)
    amounts = [
        k for k in range(count) if moves[k] and is_own[k] and len(np.unique(values[:, k])) > 2
    ]
    sums: list[Sum] = [{k: 1} for k in range(values.shape[1])]
    levels = [_position(values, order, amounts) for order in orders.T if amounts]
    sums += [each for k, each in enumerate(levels) if each and each not in sums + levels[:k]]
    return sums, [k for k, each in enumerate(sums) if each in levels or k in amounts]


def _runs(inputs: list[int]) -> list[Sum]:
    """A pipeline up to some day, and a chain from some stage on."""
    runs = [inputs]
    if len(inputs) <= _MOST_SUMMED:
        runs = [inputs[:end] for end in range(1, len(inputs) + 1)]
        runs += [inputs[first:] for first in range(1, len(inputs) - 1)]
    return [dict.fromkeys(run, 1) for run in runs]


def _position(values: Floats, order: Floats, amounts: list[int]) -> Sum:
    """The stock position that `order` seems to follow, wherever its parts are in the observation.

    An order falls about equally with a unit on hand and one on its way, and rises with one owed.
    """
    centred = values - values.mean(0)
    falls = -np.linalg.lstsq(centred, order - order.mean())[0][amounts]
    main = falls[np.argmax(falls * centred[:, amounts].std(0))]
    alike = np.flatnonzero((abs(falls) > main / _ALIKE) & (abs(falls) < main * _ALIKE))
    return {amounts[k]: int(np.sign(falls[k])) for k in sorted(alike, key=lambda k: falls[k] < 0)}
