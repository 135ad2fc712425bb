"""From sales to demand, which was more than the sales wherever the shelf ran out."""

import zlib
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, gammainccinv

from nbwpg_torch.envs.collection.experience import GOLDEN
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.planning.tables.sales import History

_RAREST = 1e-6  # the least chance that a period's sales are given


class Demand(NamedTuple):
    units: Floats  # [N, T] drawn where the sales do not show it
    known: Flags  # [N, T] whether they show anything of it


def demand_of(history: History) -> Demand:
    """Each draw is from the item's earlier demand, given that it was at least the sales.

    Leaving such periods out would drop the busiest ones, and every order would be too small.
    """
    units, is_listed = np.nan_to_num(history.sales), ~np.isnan(history.sales)
    is_launched = (units > 0).cumsum(1) > 0  # zeros before the first sale say nothing
    known = is_launched & is_listed & ~(history.empty & (units == 0))
    is_hidden = is_launched & (history.empty | ~is_listed)
    # The draws depend on the item's name alone, so another item's lines cannot change them.
    offsets = np.array([zlib.crc32(name.encode()) / 2**32 for name in history.items])
    keep, sums = 0.5 ** (1 / history.period.half_lives[3]), np.zeros((3, len(units)))
    for t, now in enumerate(units.T):
        if len(rows := np.flatnonzero(is_hidden[:, t] & (sums[1] > 0))):
            mean, square = sums[1:, rows] / sums[0, rows]
            scale = np.maximum(square / mean - mean, 1.0)
            beyond = gammaincc(mean / scale, (now[rows] - 0.5).clip(0) / scale).clip(_RAREST)
            chance = beyond * ((offsets[rows] + t * GOLDEN) % 1).clip(0.01)
            now[rows] = np.maximum(np.rint(scale * gammainccinv(mean / scale, chance)), now[rows])
        sums = np.where(known[:, t], keep * sums + [np.ones_like(now), now, now**2], sums)
    return Demand(units, known)
