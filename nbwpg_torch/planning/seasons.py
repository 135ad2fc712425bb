"""What all the items share: busy weekdays, busy times of the year, and what a promotion adds."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.planning.tables.sales import History

_PASSES = 3
_LEAST = 0.02  # of a factor, so that sales can be divided by it


class Seasons(NamedTuple):
    weekdays: list[float]
    year: list[float]  # by week, or by month
    uplift: float

    def factors(self, history: History, count: int) -> Floats:
        """[count] for the history's periods, and on beyond them."""
        weekday, season = _places(history, count)
        return np.take(self.weekdays, weekday) * np.take(self.year, season)


def fit_seasons(history: History, units: Floats, usable: Flags) -> Seasons:
    """From the `usable` [N, T] cells. Each is set against its item's mean in the year around it."""
    weekday, season = _places(history, history.length)
    promoted, year = history.promoted[:, : history.length], history.period.per_year
    plain, weekdays, seasons = usable & ~promoted, np.ones(7), np.ones(53)
    # Within one year, a season cannot be told from a trend.
    is_long = np.ptp(np.flatnonzero(usable.any(0)).tolist() or 0) >= year
    for _ in range(_PASSES):  # near an end, that mean covers only some of the seasons
        sums = units * plain, weekdays[weekday] * seasons[season] * plain
        sold, count = (uniform_filter1d(x, year, mode="constant") for x in sums)
        usual = np.where((count > 1e-9) & (sold > 1e-9), sold / count.clip(1e-9), 0)
        weekdays = _factors(units, usual * seasons[season] * plain, weekday, 7)
        usual = usual * weekdays[weekday]
        seasons = _factors(units, usual * plain * is_long, season, 53)
    expected = (usual * seasons[season])[usable & promoted].sum()
    uplift = (units[usable & promoted & (usual > 0)].sum() + 1) / (expected + 1)
    return Seasons(weekdays.tolist(), seasons.tolist(), float(uplift))


def _places(history: History, count: int) -> tuple[Integers, Integers]:
    dates, name = history.dates(count), history.period.name
    season = dates.month if name == "month" else dates.isocalendar().week
    return dates.day_of_week.to_numpy() * (name == "day"), season.to_numpy(np.int64) - 1


def _factors(units: Floats, usual: Floats, place: Integers, size: int) -> Floats:
    """[size] sales over usual sales, shrunk toward 1 by as much as is noise (empirical Bayes)."""

    def summed(cells: Any) -> Any:
        return np.bincount(place, cells.sum(0), size)

    weight = (usual > 0) / np.sqrt(usual + 1)  # or a few fast items would decide alone
    expected, count = summed(weight * usual).clip(1e-9), summed(usual > 0)
    ratio, is_seen = summed(weight * units) / expected, count > 1
    if is_seen.sum() < 2:
        return np.ones(size)
    squares = summed((weight * (units - ratio[place] * usual)) ** 2)
    noise = squares * count / (count - 1).clip(1) / expected**2
    signal = max(np.mean(((ratio - 1) ** 2 - noise)[is_seen]), 0)
    return (1 + is_seen * (ratio - 1) * signal / (signal + noise + 1e-12)).clip(_LEAST)
