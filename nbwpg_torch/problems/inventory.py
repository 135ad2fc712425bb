"""The built-in inventory problems."""

from dataclasses import astuple, dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.problems.dynamics import ENDLESS, Operations, counts, for_rows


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
    def spaces(self) -> tuple[Space, Space]:
        orders = self.most_order + 1
        return MultiDiscrete([ENDLESS] + [orders] * (self.lead - 1)), Discrete(orders)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return ["stock", *_on_their_way(self.lead)], ["order"]

    @cached_property
    def chances(self) -> Floats:
        demand = np.arange(1, int(40 * self.mean) + 40)
        divisors = demand if self.demand == "poisson" else np.full(len(demand), self.mean + 1)
        return counts(self.mean / divisors)

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        left = state[..., 0] - event
        following = np.concatenate([state[..., 1:], action], -1)
        following[..., 0] = np.minimum(following[..., 0] + np.maximum(left, 0), ENDLESS - 1)
        return following, np.where(left > 0, self.holding, -self.penalty) * left

    def measures(
        self, state: Integers, action: Integers, event: Integers, following: Integers
    ) -> dict[str, Integers]:
        return {"lost": np.maximum(event - state[..., 0], 0), "demand": event}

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


@dataclass(frozen=True)
class Items(LostSales):
    """Independent copies of lost sales that pay one total. Each is a row, with its own order."""

    items: int = 10

    no_model: ClassVar = "Its items are independent, so solve lost-sales for one of them"

    @property
    def spaces(self) -> tuple[Space, Space]:
        most = np.tile([ENDLESS - 1] + [self.most_order] * (self.lead - 1), (self.items, 1))
        return Box(0, most, dtype=np.int64), MultiDiscrete([self.most_order + 1] * self.items)

    @property
    def labels(self) -> tuple[list[str], list[str]]:
        return for_rows("item", self.items, *super().labels)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.items,)

    def move(self, state: Integers, action: Integers, event: Integers) -> tuple[Integers, Floats]:
        following, costs = super().move(state, action[..., None], event)
        return following, costs.sum(1)

    def measures(
        self, state: Integers, action: Integers, event: Integers, following: Integers
    ) -> dict[str, Integers]:
        each = super().measures(state, action, event, following)
        return {name: amounts.sum(1) for name, amounts in each.items()}

    @property
    def optimal_cost(self) -> float | None:
        one = self.published.get(astuple(self)[:-1])
        return one and round(self.items * one, 4)


@dataclass(frozen=True)
class DualSourcing(Operations):
    """Veeraraghavan and Scheller-Wolf (2008), with costs from Böttcher and others (2023).

    The state is the net stock, then the slow orders on their way. An action is (slow, instant).
    """

    lead: int = 2
    premium: float = 20.0  # for each instant unit
    holding: float = 5.0
    backlog: float = 495.0

    published: ClassVar = {(2, 20, 5, 495): 23.0714, (3, 10, 5, 495): 20.3411}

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

    def measures(
        self, state: Integers, action: Integers, event: Integers, following: Integers
    ) -> dict[str, Integers]:
        instant = action[:, 1]
        return {"owed": np.maximum(event - state[:, 0] - instant, 0), "instant": instant}


def _on_their_way(lead: int) -> list[str]:
    return [f"due in {wait} period{'s' * (wait > 1)}" for wait in range(1, lead)]
