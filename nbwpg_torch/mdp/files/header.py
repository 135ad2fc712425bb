"""What the titles of a table's columns mean."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import shown

COLUMNS = ("state", "action", "next_state", "probability", "reward")
NAME_COLUMNS = COLUMNS[:3]
PAY, PAY_RATES = ("reward", "cost"), ("reward_rate", "cost_rate")
_SPELLINGS = {  # best first, so that a column `p` beside `probability` is ignored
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


@dataclass(frozen=True)
class Schema:
    """The columns to read from a table. Titles match in any case and punctuation."""

    names: tuple[str, ...]  # the columns that hold text
    numbers: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # those of either kind that a table may lack
    exact: bool = False  # whether a workbook's number among the names is needed as a number

    @property
    def needed(self) -> tuple[str, ...]:
        return tuple(name for name in self.names + self.numbers if name not in self.optional)

    def __str__(self) -> str:
        return ", ".join(self.needed)

    def missing(self, header: list[str]) -> list[str]:
        """The needed columns that a row of titles lacks."""
        matches = _matches(header, self.needed)
        return [name for name in self.needed if name not in matches]

    def places(self, header: list[str]) -> dict[str, int]:
        """Where each column is. Of several with one title, the first is read."""
        return {name: at[0] for name, at in _matches(header, self.names + self.numbers).items()}


class _OutcomeSchema(Schema):
    """A model's columns, of which some may stand in for others and some exclude each other."""

    def __str__(self) -> str:
        return "state, action, next_state, probability (or rate) and reward (or cost)"

    def missing(self, header: list[str]) -> list[str]:
        found = {_STANDS_FOR.get(name, name) for name in _matches(header)}
        return [name for name in COLUMNS if name not in found]

    def places(self, header: list[str]) -> dict[str, int]:
        matches = _matches(header)
        if "probability" in matches:
            for name in ("rate",) if "duration" in matches else ("rate", *PAY_RATES):
                matches.pop(name, None)
        if not matches.keys() & {*PAY, *PAY_RATES}:
            raise InputError("the header has no column reward (or cost). Add one, or a duration.")
        if repeated := [name for name, at in matches.items() if len(at) > 1]:
            raise InputError(f"several columns are called {repeated[0]}. Keep one.")
        if problem := conflict({name: header[at[0]] for name, at in matches.items()}):
            raise InputError(problem)
        return {name: at[0] for name, at in matches.items()}


OUTCOMES = _OutcomeSchema(
    NAME_COLUMNS, tuple(_SPELLINGS)[3:], tuple(name for name in _SPELLINGS if name not in COLUMNS)
)


def column_called(title: str) -> str | None:
    """The column that this title is a spelling of."""
    return _CALLED.get(title_key(title))


def columns_among(titles: dict[int, str]) -> dict[str, int]:
    """Where each known column first has its best spelling."""
    positions = list(titles)
    return {name: positions[at[0]] for name, at in _matches(list(titles.values())).items()}


def conflict(titles: dict[str, str]) -> str | None:
    """Why these columns, given with their titles, cannot be read together."""
    if {"rate", "duration"} <= titles.keys():
        return (
            "rates already say how long a step takes. Remove the duration, or give probabilities."
        )
    if "cost" in titles and title_key(titles.get("reward", "")) == "profit":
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
def title_key(title: str) -> str:
    """A column's title without case, punctuation or a unit in brackets."""
    return re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]|[\W_]", "", title.strip().casefold())


def _matches(header: list[str], names: Iterable[str] = _SPELLINGS) -> dict[str, list[int]]:
    """For each of these columns that the header has, the positions that hold its best spelling."""
    keys = [title_key(title) for title in header]
    return {
        name: [i for i, key in enumerate(keys) if key == best]
        for name in names
        for spellings in [_SPELLINGS.get(name, title_key(name))]
        if (best := next((word for word in spellings.split() if word in keys), None))
    }
