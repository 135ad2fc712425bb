"""What the words above a matrix and its columns say: a quantity, an action, a next state."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from nbwpg_torch.mdp.files.cells import unescape_cell
from nbwpg_torch.mdp.files.header import NAME_COLUMNS, column_called
from nbwpg_torch.mdp.files.spelling import gist

TRANSITIONS = ("probability", "rate")
_WORD = re.compile(
    r"(?<![^\W_])(?:[aps]|to)(?=\d)|(?:[^\s:_|,()\[\]=/\\>→-]|(?<!\w)-(?=\d))+", re.I
)
_MOST_WORDS = 12  # in a column's title that also names a state
_MARKER = re.compile("action|decision|transitions?|matrix|matrices")
_FILLER = re.compile(
    r"\.|for|of|under|when|if|with|given|by|per|each|in|and|the|from|to|next|current|states?|table"
    "|expected|immediate|eur|usd|gbp|chf|[$€£¥₹%]"
)
_RATES = re.compile("generator|intensities")


class Label(NamedTuple):
    """`Rewards for action: run` has the quantity `reward`, and the rest is `run`."""

    quantity: str | None = None
    rest: str | None = None


class Names:
    """States or actions, found also by another spelling if only one of them could be meant."""

    def __init__(self, names: Iterable[str]) -> None:
        self.exact = dict.fromkeys(map(unescape_cell, names))
        self._by_gist: dict[str, str | None] = {}
        for name in self.exact:
            self._by_gist[gist(name)] = None if gist(name) in self._by_gist else name
        self._found: dict[str, str | None] = {}

    def find(self, cell: str | None) -> str | None:
        if cell and cell not in self._found:
            name = unescape_cell(cell)
            self._found[cell] = name if name in self.exact else self._by_gist.get(gist(name))
        return self._found[cell] if cell else None

    def within(self, title: str) -> tuple[str | None, str]:
        """The name in a title such as `to worn` or `run: worn`, and what else the title says."""
        if name := self.find(title):
            return name, ""
        words = list(_WORD.finditer(title))
        for length in range(len(words), 0, -1) if len(words) <= _MOST_WORDS else ():
            spans = list(zip(words, words[length - 1 :], strict=False))
            # The next state comes last, but first in the likes of P(worn | run).
            for first, last in spans if "|" in title else reversed(spans):
                if name := self.find(title[first.start() : last.end()]):
                    return name, f"{title[: first.start()]} {title[last.end() :]}".strip()
        return None, title


@lru_cache(maxsize=4096)
def label(text: str) -> Label:
    """Read a caption, a sheet's name, or a column's title."""
    if (whole := column_called(text)) and whole not in NAME_COLUMNS and "(" not in text:
        return Label(whole)
    words = list(_WORD.finditer(text))
    plain = [gist(word[0]) for word in words]
    said, marked, kept = set(), False, []
    for i, word in enumerate(plain):
        if i and plain[i - 1] in ("action", "decision") and word not in ("and", "matrix"):
            kept.append(i)  # the word after `action` is a name, even `R` or `next`
        elif quantity := _quantity(word):
            said.add(quantity)
        elif _MARKER.fullmatch(word):
            marked = True
        elif not _FILLER.fullmatch(word):
            kept.append(i)
    if not kept:
        return Label(_combined(said))
    first, last = (kept[0], kept[-1]) if said or marked else (0, -1)
    first -= first > 0 and plain[first - 1] == "next"  # as in `next day`
    rest = text[words[first].start() : words[last].end()]
    rest += ")" * (rest.count("(") > rest.count(")"))
    return Label(_combined(said), rest.strip("\"'\u201c\u201d\u2018\u2019# ") or None)


def _quantity(word: str) -> str | None:
    found = "rate" if _RATES.fullmatch(word) else column_called(word)
    return None if found in (*NAME_COLUMNS, "start") else found


def _combined(said: set[str]) -> str | None:
    if said in ({"reward", "rate"}, {"cost", "rate"}):
        return f"{min(said - {'rate'})}_rate"
    if "probability" in said:
        return "probability"
    return min(said) if len(said) == 1 else None
