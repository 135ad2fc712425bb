"""The built-in queueing networks. A step is one event of the uniformised chain."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Space

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.problems.dynamics import ENDLESS, Operations

_REGIMES = {"BM": (0.6, 1.0), "IH": (0.9, 1.5), "BH": (0.9, 1.0)}
_REGIMES |= {"IL": (0.3, 1.5), "BL": (0.3, 1.0), "IM": (0.6, 1.5)}
# What each event does: two arrivals, then a service of class 1, 2 or 3.
_JUMPS = np.array([[1, 0, 0], [0, 0, 1], [-1, 1, 0], [0, -1, 0], [0, 0, -1]])


@dataclass(frozen=True)
class CrissCross(Operations):
    """Dai and Gluzman (2022). The first server prefers class 1 under action 0, and else class 3."""

    regime: str = "BM"
    cap: int | None = None  # on the jobs of each class

    # BH's is our solver's, since learned policies beat the published 15.228.
    published: ClassVar = {("BM", None): 2.8288, ("IH", None): 9.970, ("BH", None): 15.094}

    def __post_init__(self) -> None:
        self._choose("regime", tuple(_REGIMES))
        if self.cap is not None and (type(self.cap) is not int or self.cap < 1):
            raise InputError(f"cap must be a whole number, at least 1, not {self.cap!r}.")

    @property
    def spaces(self) -> tuple[MultiDiscrete, Space]:
        return MultiDiscrete([self.cap + 1 if self.cap else ENDLESS] * 3), Discrete(2)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return _classes(3), ["prefer class 3"]

    @cached_property
    def chances(self) -> Floats:
        arrival, second = _REGIMES[self.regime]
        rates = np.array([arrival, arrival, 2, second, 2])
        return rates / rates.sum()

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        first = np.where(action[:, 0] == 0, state[:, 0] > 0, state[:, 2] == 0)
        idle = event == np.where(first, 4, 2)
        following = state + _JUMPS[event] * ~idle[:, None]
        possible = ((following >= 0) & (following <= (self.cap or ENDLESS - 1))).all(1)
        return np.where(possible[:, None], following, state), state.sum(1).astype(float)

    def bounded(self, state: Integers, following: Integers) -> Integers:
        """It blocks a move past the length that a lone queue would pass once in 30,000 steps."""
        cap = self.cap or int(math.log(3e-5, _REGIMES[self.regime][0]))
        return np.where((following <= cap).all(1, keepdims=True), following, state)


# Two arrivals, a service at the first server, and one of class 1 or 2 at the second.
_N_JUMPS = np.array([[1, 0], [0, 1], [-1, 0], [-1, 0], [0, -1]])


@dataclass(frozen=True)
class NModel(Operations):
    """Harrison (1998), with the numbers of Dai and Gluzman (2022).

    The second server can take a second job of class 1. It prefers that under action 0, and else
    class 2.
    """

    load: float = 0.95

    published: ClassVar = {(0.95,): 46.165}  # solved with ample room; 200 jobs a class give 45.852

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.load < 1:
            raise InputError(f"load must be above 0 and below 1, not {self.load!r}.")

    @property
    def spaces(self) -> tuple[MultiDiscrete, Space]:
        return MultiDiscrete([ENDLESS] * 2), Discrete(2)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return _classes(2), ["prefer class 2"]

    @cached_property
    def chances(self) -> Floats:
        rates = np.array([1.3 * self.load, 0.4 * self.load, 1, 0.5, 1])
        return rates / rates.sum()

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        helps = (state[:, 0] > 1) & ((action[:, 0] == 0) | (state[:, 1] == 0))
        idle = event == np.where(helps, 4, 3)
        following = state + _N_JUMPS[event] * ~idle[:, None]
        return following.clip(0, ENDLESS - 1), 3.0 * state[:, 0] + state[:, 1]

    def bounded(self, state: Integers, following: Integers) -> Integers:
        """Good policies keep the backlog in class 2, which is cheaper, so it gets more room."""
        cap = 10 + int(math.log(1e-4, self.load))
        return np.minimum(following, [cap, 3 * cap])


@dataclass(frozen=True)
class Reentrant(Operations):
    """The extended six-class network of Bertsimas and others, as in Dai and Gluzman (2022).

    Each station names one of its three classes, and serves the next in turn if that one is empty.
    A served job moves three classes on. After the last station, the jobs that began in class 1
    go round again as class 2, and the others leave.
    """

    stations: int = 2

    no_model: ClassVar = "Its queues grow too long for their states to be listed"

    @property
    def spaces(self) -> tuple[MultiDiscrete, Space]:
        return MultiDiscrete([ENDLESS] * 3 * self.stations), MultiDiscrete([3] * self.stations)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        choices = [f"station {number} prefers" for number in range(1, self.stations + 1)]
        return _classes(3 * self.stations), choices

    @cached_property
    def chances(self) -> Floats:
        """A service of each class, and then the arrivals of classes 1 and 3."""
        rates = np.append(1 / np.resize([8, 2, 4, 6, 7, 1], 3 * self.stations), [9 / 140] * 2)
        return rates / rates.sum()

    @cached_property
    def _jumps(self) -> Integers:
        classes = 3 * self.stations
        jumps = np.eye(classes + 2, classes, 3, np.int64) - np.eye(
            classes + 2, classes, 0, np.int64
        )
        jumps[[classes - 3, classes, classes + 1], [1, 0, 2]] = 1
        return jumps

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        copies, station = np.arange(len(state)), np.minimum(event // 3, self.stations - 1)
        in_turn = 3 * station[:, None] + (action[copies, station, None] + np.arange(3)) % 3
        waiting = state[copies[:, None], in_turn] > 0
        served = waiting.any(1) & (in_turn[copies, waiting.argmax(1)] == event)
        happens = served | (event >= state.shape[1])
        following = state + self._jumps[event] * happens[:, None]
        return np.minimum(following, ENDLESS - 1), state.sum(1).astype(float)


def _classes(count: int) -> list[str]:
    return [f"jobs of class {kind}" for kind in range(1, count + 1)]
