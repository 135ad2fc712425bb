"""Dates as people spell them, and the period that they count."""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.cells import unescape_cell

Order = Literal["dmy", "mdy"]


class Period(NamedTuple):
    name: str
    step: Any  # from one period's date to the next one's
    per_year: int
    half_lives: tuple[int, ...]  # of the averages that a forecast starts from


PERIODS = {
    "day": Period("day", pd.DateOffset(days=1), 365, (3, 10, 30, 90, 365)),
    "week": Period("week", pd.DateOffset(weeks=1), 52, (1, 3, 8, 20, 52)),
    "month": Period("month", pd.DateOffset(months=1), 12, (1, 2, 4, 8, 24)),
}
_BY_ORDER = {"dmy": ("%d %m %Y", "%d %m %y"), "mdy": ("%m %d %Y", "%m %d %y")}
_PLAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %b %y", "%b %d %y", "%Y %b %d")
_PLAIN_MONTHS = ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%b %y")
_TIME = re.compile(r"[t ]\s*\d\d?:\d\d.*")
_IDLE = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_EXCEL = pd.Timestamp("1899-12-30")


def is_date(cell: str) -> bool:
    """Roughly, to find a table's layout. A bare number is left out, since it could be a code."""
    words = _words(cell)
    has_parts = " " in words and not re.fullmatch(r"\d+[.,]\d+", cell)
    return has_parts and any(_parsed([words], form).notna().all() for form in _forms(None))


def read_dates(cells: pd.Series, order: Order | None) -> pd.Series:
    """`cells` are by line. Slashes and dots must all put the day and the month in one order."""
    codes, distinct = pd.factorize(cells)
    words = list(map(_words, distinct))

    def reading(order: Order) -> pd.Series:
        dates = _parsed(words, _PLAIN[0])
        for form in _forms(order):
            dates = dates.fillna(_parsed(words, form)) if dates.isna().any() else dates
        serials = [int(x) if re.fullmatch(r"[2-6]\d{4}", x) else np.nan for x in words]
        return dates.fillna(pd.Series(_EXCEL + pd.to_timedelta(serials, "D")))

    def at(code: Any) -> str:
        return f"Line {cells.index[(codes == code).argmax()]}: the date {shown(distinct[code])}"

    orders: Sequence[Order] = [order] if order else ("dmy", "mdy")
    best, *other = sorted(map(reading, orders), key=lambda dates: dates.isna().sum())
    if best.isna().any():
        raise InputError(f"{at(best.isna().argmax())} cannot be read. Write it like 2024-03-31.")
    if other and other[0].notna().all() and (differ := other[0] != best).any():
        raise InputError(
            f"{at(differ.argmax())} could have the day or the month first, and no other date "
            "settles it. Add --dates dmy or --dates mdy."
        )
    return pd.Series(best.to_numpy()[codes], cells.index)


def periods_of(dates: pd.Series) -> tuple[Period, pd.Timestamp, Any]:
    """The period, the first one's date, and each date's place from there."""
    distinct = pd.DatetimeIndex(dates.unique()).sort_values()
    if len(distinct) < 2:
        raise InputError("It has only one date. A plan needs a history.")
    first, gaps = distinct[0], np.diff(distinct) // np.timedelta64(1, "D")
    days = (dates - first).dt.days.to_numpy()
    if gaps.min() >= 28 and not distinct.to_period("M").has_duplicates:
        months = (12 * (dates.dt.year - first.year) + dates.dt.month - first.month).to_numpy()
        period, first, places = PERIODS["month"], first.replace(day=1), months
    elif np.median(gaps) >= 7:  # a holiday may have moved a week's date by a day or two
        period, places = PERIODS["week"], np.rint(days / 7).astype(int)
    else:
        return PERIODS["day"], first, days
    if (steps := np.diff(np.unique(places))).min() > 1 or len(steps) < len(gaps):
        raise InputError("Its dates are not days, weeks or months. Give one date for each period.")
    return period, first, places


def _forms(order: Order | None) -> tuple[str, ...]:
    either = _BY_ORDER[order] if order else (*_BY_ORDER["dmy"], *_BY_ORDER["mdy"])
    return *_PLAIN, *either, *_PLAIN_MONTHS, "%G w %V %u"


def _words(cell: str) -> str:
    """With single spaces between its parts, three letters for a month, and no time of day."""
    text = _IDLE.sub("", _TIME.sub("", unescape_cell(cell).lower()))
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)?$", r"\1 \2 \3", text)
    words = " ".join(
        word[:3] if word.isalpha() else word for word in re.findall(r"\d+|[a-z]+", text)
    )
    return words + " 1" * (" w " in words)  # an ISO week stands for its Monday


def _parsed(words: list[str], form: str) -> pd.Series:
    dates = pd.to_datetime(pd.Series(words, dtype=object), format=form, errors="coerce")
    return dates.where(dates.dt.year.between(1970, 2100)).astype("datetime64[s]")
