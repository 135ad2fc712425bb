"""The three ways to set an item's levels: today's, the tuned rule's and the learned policy's."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch import load_policy, train, tune
from nbwpg_torch.errors import progress
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.planning.levels import RANGES, SIGNALS, Textbook, cover
from nbwpg_torch.planning.replay import Record, Replay
from nbwpg_torch.planning.shelves import Shelves

Candidate = Callable[[Shelves, Textbook], tuple[Floats, Floats]]  # it gives [R] low and high levels
TUNING, LEARNING = "tuning", "learning"  # the two runs' folders
_TUNED_ROWS, _LEARNED_ROWS, _WIDTH = 128, 16, 32
_FOR_LIMITS = 3
_MOST_ROWS = 2_000  # in one observation


class Adjuster(nn.Module):
    """It reads each row alone, so an item's order never depends on which others are listed."""

    rows = True

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            hidden = (
                nn.Linear(len(SIGNALS), _WIDTH),
                nn.Tanh(),
                nn.Linear(_WIDTH, _WIDTH),
                nn.Tanh(),
            )
            self.layers = nn.Sequential(*hidden, last := nn.Linear(_WIDTH, 2))
        nn.init.zeros_(last.weight)  # so learning begins at the tuned rule
        nn.init.zeros_(last.bias)

    def forward(self, rows: Tensor) -> Tensor:
        return self.layers(rows)


def search(record: Record, end: int, folder: Path, steps: int, seed: int) -> dict[str, float]:
    """Tune the rule on the periods before `end`, and learn to adjust it. Returns its values."""
    make = partial(Replay, record, end, _TUNED_ROWS)
    settings: dict[str, Any] = {"seed": seed, "limits": make().limits, "cost": True}
    # Lost sales are rare beside a high fill rate, so it takes longer to see where that limit lies.
    tuning = settings | {"steps": steps * (_FOR_LIMITS if settings["limits"] else 1)}
    ranges = {k: x for k, x in RANGES.items() if k != "cycle" or record.items.order_cost.any()}
    # Those runs judge the periods that they were fitted to, so the backtest speaks for them.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        progress("tuning the rule")
        values = tune(make, cover, ranges, run_dir=folder / TUNING, **tuning).summary["parameters"]
        progress("learning to adjust it")
        make = partial(Replay, record, end, _LEARNED_ROWS, partial(cover, **values))
        train(make, policy=Adjuster(seed), run_dir=folder / LEARNING, steps=steps, **settings)
    return values


def candidate(name: str, values: dict[str, float], folder: Path) -> Candidate:
    """`rule`, `tuned` or `learned`. An item that has no levels today gets the tuned rule's."""
    network: Any = load_policy(folder / LEARNING, Adjuster()) if name == "learned" else None

    def levels(shelves: Shelves, book: Textbook) -> tuple[Floats, Floats]:
        shifts, items = cover(signals := shelves.signals(book), **values), shelves.items
        if network:
            with warnings.catch_warnings(action="ignore"):  # its shifts are bounded on any input
                pieces = np.array_split(signals, 1 + len(signals) // _MOST_ROWS)
                shifts = shifts + np.concatenate(list(map(network.act, pieces)))
        low, high = book.levels(shifts)
        is_own = ~np.isnan(items.low) & (name == "rule")
        return np.where(is_own, items.low, low), np.where(is_own, items.high, high)

    return levels
