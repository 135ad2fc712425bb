"""What is known of an item before each period, as the inputs of its forecast.

Arrays are [N, T + 1], and entry t rests only on the sales before period t. The horizon is the lead
time and one period more, which is how long an order has to last.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.planning.demand import Demand
from nbwpg_torch.planning.seasons import Seasons
from nbwpg_torch.planning.tables.sales import History

_SLOWEST = 0.01  # units in a period
_PRIOR = 3.0  # promoted periods, or errors, that the common figure counts for


class Signals(NamedTuple):
    features: Floats  # [N, T + 1, F] free of the item's scale, but for one
    exposure: Floats  # the ordinary periods that the horizon is worth, by season and promotion
    mean: Floats  # of demand over the horizon, by a plain average
    dispersion: Floats  # the squares of that average's past errors, over its past values


def signals_of(
    history: History, demand: Demand, horizon: Integers, seasons: Seasons, memory: int
) -> Signals:
    """The plain average blends the period's half-lives, from the one at place `memory` up."""
    length, period, lives = history.length, history.period, history.period.half_lives
    factors = seasons.factors(history, length + horizon.max() + 1)
    units, promoted = demand.units * demand.known, history.promoted[:, :length]
    seasonal = demand.known * factors[:length]
    usual = _ratio(units * ~promoted, seasonal * ~promoted, lives[3])[:, :-1] * seasonal
    uplift = _total(units * promoted / usual.clip(1) * (usual > 0)) + _PRIOR * seasons.uplift
    uplift /= _total(promoted * usual / usual.clip(1)) + _PRIOR
    weight = seasonal * np.where(promoted, uplift[:, :-1], 1)
    levels = [_ratio(units, weight, life).clip(_SLOWEST) for life in lives]
    level = np.mean(levels[memory:], 0)

    told = np.minimum(horizon, history.foresight)
    often = _ratio(1.0 * promoted * demand.known, 1.0 * demand.known, lives[-1])
    coming = ahead(history.promoted, told, length) + often * (horizon - told)[:, None]
    season = ahead(np.broadcast_to(factors, (len(units), len(factors))), horizon, length)
    exposure = season * (1 + (uplift - 1) * coming / horizon[:, None])
    mean = level * exposure

    sold, share = outcomes(demand, horizon)
    is_fair = (share > 0.5) & (_total(demand.known) > 0)
    # An error is known only once its horizon has passed.
    errors, sizes = (_delayed(x * is_fair, horizon) for x in ((sold - share * mean) ** 2, mean))
    recent, dispersion = (
        (_faded(errors, life) + 2 * _PRIOR * mean) / (_faded(sizes, life) + _PRIOR * mean)
        for life in (lives[2], lives[-1])
    )

    def relative(rate: Floats) -> Floats:
        return (rate + 0.1) / (level + 0.1)

    def last_year(back: int, span: Any) -> Floats:
        """The mean over `span` periods, which began that long before a year ago."""
        lag = 364 if period.name == "day" else period.per_year
        span = np.broadcast_to(np.minimum(span, lag + back), horizon.shape)
        then = (np.pad(x, ((0, 0), (lag + back, 0))) for x in (units, weight))
        total, count = (ahead(x, span, length) for x in then)
        return np.where(count > 1e-6, total / count.clip(1e-6), np.nan)

    # An item's own pattern is what the common seasons left unexplained, a year or a week ago.
    before, during = last_year(lives[2], lives[2]), last_year(lives[0], horizon + 2 * lives[0])
    sells = 1.0 * (units > 0)
    features = [
        np.log(mean),
        *map(relative, levels),
        relative(_ratio(units, weight, 0.2)),
        relative(during),
        (during + 0.5) / (before + 0.5),
        _own_weekdays(units, weight * level[:, :-1], horizon if period.name == "day" else None),
        *(_ratio(sells, 1.0 * demand.known, life) for life in (lives[1], lives[3])),
        _ratio(1.0 * demand.known, np.ones_like(units), lives[1]),
        _total(demand.known).clip(max=lives[3]),
        recent / dispersion,
        dispersion / mean,
        exposure / horizon[:, None],
        np.pad(promoted * (uplift[:, :-1] - 1), ((0, 0), (1, 0))),
        np.broadcast_to(horizon[:, None], mean.shape),
    ]
    return Signals(np.stack(features, -1, dtype=np.float32), exposure, mean, dispersion)


def outcomes(demand: Demand, horizon: Integers) -> tuple[Floats, Floats]:
    """The known demand over the horizon that begins with each period, and the share known."""
    length = demand.units.shape[1]
    sold, count = (ahead(x, horizon, length) for x in (demand.units * demand.known, demand.known))
    return sold, count / horizon[:, None]


def ahead(values: Any, span: Integers, length: int) -> Floats:
    """[N, length + 1] the sum of each row's next `span` [N] values, as far as they go."""
    totals, starts = _total(values), np.arange(length + 1)
    ends = np.minimum(starts + span[:, None], values.shape[1])
    return np.take_along_axis(totals, ends, 1) - totals[:, : length + 1]


def _own_weekdays(units: Floats, usual: Floats, horizon: Integers | None) -> Floats:
    """Sales over usual sales, on the weekdays that the horizon has beyond its whole weeks."""
    length = units.shape[1]
    if horizon is None:
        return np.ones((len(units), length + 1))
    weekly = [1, *[0] * 6, -0.95]
    sums = (np.pad(lfilter([1], weekly, x), ((0, 0), (7, 0))) for x in (units, usual))
    sold, expected = (ahead(x, horizon % 7, length) for x in sums)
    return (sold + _PRIOR) / (expected + _PRIOR)


def _total(values: Any) -> Floats:
    return np.pad(values.cumsum(1, dtype=float), ((0, 0), (1, 0)))


def _faded(values: Floats, half_life: float) -> Floats:
    return lfilter([1], [1, -(0.5 ** (1 / half_life))], values)


def _ratio(top: Any, bottom: Any, half_life: float) -> Floats:
    """Of their fading sums. It stays as it was through a stretch in which both are 0."""
    top, bottom = (_faded(np.pad(x, ((0, 0), (1, 0))), half_life) for x in (top, bottom))
    return top / bottom.clip(1e-300)


def _delayed(values: Floats, lag: Integers) -> Floats:
    places = np.arange(values.shape[1]) - lag[:, None]
    return np.take_along_axis(values, places.clip(0), 1) * (places >= 0)
