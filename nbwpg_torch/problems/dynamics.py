"""The form of an operations problem, written once for both its simulator and its exact model."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Space

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Flags, Floats, Integers

_MOST_COUNT = 20_000  # no observation may hold more numbers
ENDLESS = 1_000_000  # the declared size of a count that has no bound


@dataclass(frozen=True)
class Operations(ABC):
    """States are [N, ...] whole numbers. Each step brings independent events, usually just one."""

    # Optimal average costs, by the values of the fields.
    published: ClassVar[dict[tuple[object, ...], float]] = {}
    no_model: ClassVar[str | None] = None  # why it has no exact model, if it has none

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
                if field.type is int and value > _MOST_COUNT:
                    raise InputError(f"{field.name} may be at most {_MOST_COUNT:,}, not {value:,}.")
                object.__setattr__(self, field.name, field.type(value))

    @property
    @abstractmethod
    def spaces(self) -> tuple[Space, Space]:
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

    def measures(
        self, state: Integers, action: Integers, event: Integers, following: Integers
    ) -> dict[str, Integers]:
        """[N] what else the step's info reports."""
        return {}

    @property
    def event_shape(self) -> tuple[int, ...]:
        """Of the events in one step of one copy."""
        return ()

    @property
    def start(self) -> Integers | int:
        return 0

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


def counts(ratios: Floats) -> Floats:
    """The chances of 0, 1, 2 and so on, from the ratio of each to the one before."""
    logs = np.append(0.0, np.log(ratios).cumsum())
    weights = np.exp(logs - logs.max())
    weights = weights[: np.flatnonzero(weights > 1e-14)[-1] + 1]
    return weights / weights.sum()


def for_rows(
    row: str, rows: int, features: list[str], actions: list[str]
) -> tuple[list[str], list[str]]:
    """The labels of a problem whose rows are alike, from those of one row."""

    def repeated(labels: list[str]) -> list[str]:
        return [f"{row} {number}: {label}" for number in range(rows) for label in labels]

    return repeated(features), repeated(actions)
