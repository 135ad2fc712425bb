"""Three operations problems, each written once for both its simulator and its exact model."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete, Space

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Flags, Floats, Integers

_ENDLESS = 1_000_000  # the declared size of a count that has no bound


@dataclass(frozen=True)
class Operations(ABC):
    """States are [N, D] whole numbers, and start at zero. Each step brings one random event."""

    # Optimal average costs, by the values of the fields.
    published: ClassVar[dict[tuple[object, ...], float]]

    def __post_init__(self) -> None:
        for field in fields(self):
            value, least = getattr(self, field.name), 1 if field.type is int else 0
            if field.type in (int, float):
                number = isinstance(value, int | float) and least <= value < math.inf
                if not number or field.type(value) != value:
                    kind = "a whole number" if field.type is int else "a number"
                    raise InputError(
                        f"{field.name} must be {kind}, at least {least}, not {value!r}."
                    )
                object.__setattr__(self, field.name, field.type(value))

    @property
    @abstractmethod
    def spaces(self) -> tuple[MultiDiscrete, Space]:
        """Of the observations and the actions."""

    @property
    @abstractmethod
    def labels(self) -> tuple[list[str], list[str]]:
        """Of their components, for pictures."""

    @property
    @abstractmethod
    def chances(self) -> Floats:
        """Of each event."""

    @abstractmethod
    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        """The next states and the costs. `action` is [N, axes]."""

    def worth_trying(self, state: Integers, action: Integers) -> Flags:
        """The exact model leaves out actions that no optimal policy takes."""
        return np.ones(len(state), bool)

    def bounded(self, state: Integers, following: Integers) -> Integers:
        """Where the exact model goes, if `following` lies beyond its edge."""
        return following

    @property
    def optimal_cost(self) -> float | None:
        return self.published.get(tuple(getattr(self, field.name) for field in fields(self)))

    def _choose(self, name: str, options: tuple[str, ...]) -> None:
        if (value := getattr(self, name)) not in options:
            raise InputError(f"{name} must be one of {', '.join(options)}, not {value!r}.")


@dataclass(frozen=True)
class LostSales(Operations):
    """Zipkin (2008). The state is the stock, then the orders on their way, oldest first."""

    lead: int = 2
    penalty: float = 4.0  # for each unit short
    holding: float = 1.0  # for each unit left
    demand: str = "poisson"
    mean: float = 5.0
    most_order: int = 15

    published: ClassVar = {
        (lead, penalty, 1, "poisson", 5, 15): cost
        for penalty, costs in {4: (4.3953, 4.5987, 4.7285), 9: (6.0936, 6.5314, 6.8359)}.items()
        for lead, cost in enumerate(costs, 2)
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("demand", ("poisson", "geometric"))
        if not 0 < self.mean <= 1000:
            raise InputError(f"mean must be above 0 and at most 1,000, not {self.mean!r}.")

    @property
    def spaces(self) -> tuple[MultiDiscrete, Space]:
        orders = self.most_order + 1
        return MultiDiscrete([_ENDLESS] + [orders] * (self.lead - 1)), Discrete(orders)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return ["stock", *_on_their_way(self.lead)], ["order"]

    @cached_property
    def chances(self) -> Floats:
        demand = np.arange(int(40 * self.mean) + 40)
        ratios = self.mean / (
            demand[1:] if self.demand == "poisson" else self.mean + 1 + 0 * demand[1:]
        )
        logs = np.append(0.0, np.log(ratios).cumsum())
        weights = np.exp(logs - logs.max())
        weights = weights[: np.flatnonzero(weights > 1e-14)[-1] + 1]
        return weights / weights.sum()

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        left = state[:, 0] - event
        following = np.hstack([state[:, 1:], action])
        following[:, 0] = np.minimum(following[:, 0] + np.maximum(left, 0), _ENDLESS - 1)
        return following, np.where(left > 0, self.holding, -self.penalty) * left

    def worth_trying(self, state: Integers, action: Integers) -> Flags:
        """No optimal order goes beyond the level that backlogging would keep (Morton 1971)."""
        total = self.chances
        for _ in range(self.lead):
            total = np.convolve(total, self.chances)
        level = np.searchsorted(total.cumsum(), self.penalty / (self.penalty + self.holding + 1e-9))
        return (action[:, 0] == 0) | (state.sum(1) + action[:, 0] <= level)

    def bounded(self, state: Integers, following: Integers) -> Integers:
        """Only a policy that orders whatever the stock can fill this shelf."""
        return np.minimum(following, (self.lead + 3) * self.most_order)


_REGIMES = {"BM": (0.6, 1.0), "IH": (0.9, 1.5), "BH": (0.9, 1.0)}
_REGIMES |= {"IL": (0.3, 1.5), "BL": (0.3, 1.0), "IM": (0.6, 1.5)}
# What each event does: two arrivals, then a service of class 1, 2 or 3.
_JUMPS = np.array([[1, 0, 0], [0, 0, 1], [-1, 1, 0], [0, -1, 0], [0, 0, -1]])


@dataclass(frozen=True)
class CrissCross(Operations):
    """Dai and Gluzman (2022). The first server prefers class 1 under action 0, and else class 3."""

    regime: str = "BM"
    cap: int | None = None  # on the jobs of each class

    published: ClassVar = {("BM", None): 2.8288, ("IH", None): 9.970, ("BH", None): 15.228}

    def __post_init__(self) -> None:
        self._choose("regime", tuple(_REGIMES))
        if self.cap is not None and (type(self.cap) is not int or self.cap < 1):
            raise InputError(f"cap must be a whole number, at least 1, not {self.cap!r}.")

    @property
    def spaces(self) -> tuple[MultiDiscrete, Space]:
        return MultiDiscrete([self.cap + 1 if self.cap else _ENDLESS] * 3), Discrete(2)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return [f"jobs of class {kind}" for kind in (1, 2, 3)], ["prefer class 3"]

    @cached_property
    def chances(self) -> Floats:
        arrival, second = _REGIMES[self.regime]
        rates = np.array([arrival, arrival, 2, second, 2])
        return rates / rates.sum()

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        first = np.where(action[:, 0] == 0, state[:, 0] > 0, state[:, 2] == 0)
        idle = event == np.where(first, 4, 2)
        following = state + _JUMPS[event] * ~idle[:, None]
        possible = ((following >= 0) & (following <= (self.cap or _ENDLESS - 1))).all(1)
        return np.where(possible[:, None], following, state), state.sum(1).astype(float)

    def bounded(self, state: Integers, following: Integers) -> Integers:
        """It blocks a move past the length that a lone queue would pass once in 30,000 steps."""
        cap = self.cap or int(math.log(3e-5, _REGIMES[self.regime][0]))
        return np.where((following <= cap).all(1, keepdims=True), following, state)


@dataclass(frozen=True)
class DualSourcing(Operations):
    """Veeraraghavan and Scheller-Wolf (2008), with costs from Böttcher and others (2023).

    The state is the net stock, then the slow orders on their way. An action is (slow, instant).
    """

    lead: int = 2
    premium: float = 20.0  # for each instant unit
    holding: float = 5.0
    backlog: float = 495.0

    published: ClassVar = {(2, 20, 5, 495): 23.0714}

    @property
    def spaces(self) -> tuple[MultiDiscrete, Space]:
        orders = self.lead - 1
        return MultiDiscrete([41] + [6] * orders, start=[-10] + [0] * orders), MultiDiscrete([6, 6])

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return ["net stock", *_on_their_way(self.lead)], ["slow order", "instant order"]

    @cached_property
    def chances(self) -> Floats:
        return np.full(5, 0.2)

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        left = state[:, 0] + action[:, 1] - event
        following = np.hstack([state[:, 1:], action[:, :1]])
        following[:, 0] = np.clip(following[:, 0] + left, -10, 30)
        cost = np.where(left > 0, self.holding, -self.backlog) * left
        return following, cost + self.premium * action[:, 1]


def _on_their_way(lead: int) -> list[str]:
    return [f"due in {wait} period{'s' * (wait > 1)}" for wait in range(1, lead)]


OPERATIONS: dict[str, tuple[type[Operations], str]] = {
    "lost-sales": (LostSales, "inventory with a lead time"),
    "criss-cross": (CrissCross, "scheduling in a queueing network"),
    "dual-sourcing": (DualSourcing, "inventory with two suppliers and a rare, dear shortage"),
}
