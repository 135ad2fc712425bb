"""What the titles of a table's columns mean."""

from __future__ import annotations

import re
from functools import lru_cache

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import listed, shown

COLUMNS = ("state", "action", "next_state", "probability", "reward")
PAY, PAY_RATES = ("reward", "cost"), ("reward_rate", "cost_rate")
_SPELLINGS = {  # the first is preferred, so another column called `from` or `p` is just extra
    "state": "state states currentstate fromstate from s",
    "action": "action actions decision a",
    "next_state": "nextstate nextstates tostate newstate next to",
    "probability": "probability probabilities transitionprobability prob p",
    "rate": "rate rates transitionrate intensity",
    "reward": "reward rewards payoff profit r",
    "cost": "cost costs",
    "reward_rate": "rewardrate rewardrates rewardsrate payoffrate profitrate",
    "cost_rate": "costrate costrates costsrate",
    "duration": "duration durations meanduration sojourntime holdingtime",
    "start": "start startprobability",
}
_CALLED = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_STANDS_FOR = {"rate": "probability"} | dict.fromkeys((*PAY, *PAY_RATES), "reward")
_FOR_EACH_TIME = re.compile(
    r"(?:\bper |/ ?)(?:unit of |unit )?(?:time|sec|min|h|day|week|month|year)", re.I
)


def needed_columns(header: list[str]) -> set[str]:
    """Those of COLUMNS that the header has, or has a stand-in for."""
    return {_STANDS_FOR.get(name, name) for name in _matches(header)} & set(COLUMNS)


def column_called(title: str) -> str | None:
    """The column that this title is a spelling of."""
    return _CALLED.get(_key(title))


def columns_among(titles: dict[int, str]) -> dict[str, int]:
    """Where each known column first has its best spelling."""
    positions = list(titles)
    return {name: positions[at[0]] for name, at in _matches(list(titles.values())).items()}


def places(header: list[str], line: int | str) -> dict[str, int]:
    """Where each column that will be read is."""
    matches = _matches(header)
    if "probability" in matches:
        matches.pop("rate", None)
        for name in () if "duration" in matches else PAY_RATES:
            matches.pop(name, None)
    found = {_STANDS_FOR.get(name, name) for name in matches}
    if missing := [name for name in COLUMNS if name not in found]:
        raise InputError(
            f"Line {line}: the header has no column {listed(missing)}. It needs state, action, "
            "next_state, probability (or rate) and reward (or cost), and has "
            f"{listed([shown(title) for title in header if title])}."
        )
    if repeated := [name for name, where in matches.items() if len(where) > 1]:
        raise InputError(f"Line {line}: several columns are called {repeated[0]}. Keep one.")
    if problem := conflict({name: header[where[0]] for name, where in matches.items()}):
        raise InputError(f"Line {line}: {problem}")
    return {name: where[0] for name, where in matches.items()}


def conflict(titles: dict[str, str]) -> str | None:
    """Why these columns, given with their titles, cannot be read together."""
    if {"rate", "duration"} <= titles.keys():
        return (
            "rates already say how long a step takes. Remove the duration, or give probabilities."
        )
    if "cost" in titles and _key(titles.get("reward", "")) == "profit":
        return (
            "a profit may or may not include the cost beside it. Remove the cost, or call the "
            "profit 'reward' to have the cost taken off it."
        )
    for name in PAY if {"rate", "duration"} & titles.keys() else ():
        if _FOR_EACH_TIME.search(titles.get(name, "")):
            return (
                f"the column {shown(titles[name])} would be paid once for each outcome. Call it "
                f"{name}_rate if it is for each unit of time, and otherwise just {name}."
            )
    return None


@lru_cache(maxsize=4096)
def _key(title: str) -> str:
    """A column's title without case, punctuation or a unit in brackets."""
    return re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]|[\W_]", "", title.strip().casefold())


def _matches(header: list[str]) -> dict[str, list[int]]:
    """For each known column in the header, the positions that hold its best spelling."""
    keys = [_key(title) for title in header]
    return {
        name: [i for i, key in enumerate(keys) if key == best]
        for name, spellings in _SPELLINGS.items()
        if (best := next((word for word in spellings.split() if word in keys), None))
    }
