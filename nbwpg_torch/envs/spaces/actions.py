"""An environment's actions, whether they are finite choices, real amounts or a mix of both."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, Literal

import numpy as np
from gymnasium import spaces

from nbwpg_torch.envs.spaces.boxes import Amounts
from nbwpg_torch.envs.spaces.enumeration import (
    Enumeration,
    assemble,
    is_finite,
    leaf_spaces,
    leaves,
)
from nbwpg_torch.errors import InputError

MOST_LOGITS = 1_000_000
_MOST_LEVELS = 32  # an integer Box with more values on an axis is treated as an amount

# A logit for each whole action, logits for each axis, a Gaussian's means, or the last two together.
Outputs = Literal["joint", "axes", "means", "mixed"]


class ActionSpace:
    """The policy draws a row: an index for each of `axes`, and then a number for each amount."""

    def __init__(
        self, space: spaces.Space, outputs: Outputs | None = None, stretch: bool = True
    ) -> None:
        """By default, the finite actions share one softmax if they are few enough."""
        self.space, leaves = space, leaf_spaces(space)
        if not leaves or not all(is_finite(x) or isinstance(x, spaces.Box) for x in leaves):
            raise InputError(
                f"The action space {space} is not supported. Use a Box, Discrete, MultiDiscrete or "
                "MultiBinary, or a Tuple or Dict of those."
            )
        self.is_finite = all(map(is_choice, leaves))
        self.choices = Enumeration(
            space if self.is_finite else spaces.Tuple(filter(is_choice, leaves))
        )
        self.amounts = Amounts([leaf for leaf in leaves if not is_choice(leaf)], stretch)
        sizes = self.choices.sizes
        self.plain_outputs: Outputs = "mixed" if sizes else "means"
        if self.is_finite:
            few = self.choices.size <= MOST_LOGITS or len(sizes) == 1
            self.plain_outputs = "joint" if few else "axes"
        # The number of logits in each softmax.
        self.axes = (self.choices.size,) if (outputs or self.plain_outputs) == "joint" else sizes
        self.logits = sum(self.axes)
        self.size = self.logits + self.amounts.size  # the outputs that a policy's module needs
        if self.size > MOST_LOGITS:
            raise InputError(
                f"{space} needs {self.size:,} logits, and the limit is {MOST_LOGITS:,}. Present it "
                "as a Box."
            )

    def decode(self, rows: Any) -> Any:
        """The environment's own N actions, from the N `rows` that a policy drew."""
        if self.is_finite:
            return self.choices.values(self._digits(rows))
        numbers = self.numbers(rows)
        if isinstance(self.space, spaces.Box):
            return numbers.astype(self.space.dtype).reshape(-1, *self.space.shape)
        return [assemble(self.space, iter(row)) for row in numbers.tolist()]

    def encode(self, action: Any) -> list[Any] | None:
        """The row that decodes to one of the environment's own actions, or else None."""
        try:
            if self.is_finite and len(self.axes) == 1:
                return [self.choices.index(action)]
            numbers = np.array(leaves(self.space, action), float)
            if numbers.shape != (len(order := self.order()),):
                return None
        except (LookupError, TypeError, ValueError):
            return None
        chosen, amounts = np.split(numbers[np.argsort(order)], [len(self.choices.sizes)])
        digits, draws = chosen - self.choices.starts, self.amounts.draws(amounts)
        if (
            draws is None
            or not ((digits >= 0) & (digits < self.choices.sizes) & (digits % 1 == 0)).all()
        ):
            return None
        return [*digits.astype(int).tolist(), *draws.tolist()]

    def allows(self, mask: Any, row: list[Any]) -> bool:
        firsts = accumulate(self.axes, initial=0)
        return all(mask[first + k] for first, k in zip(firsts, row[: len(self.axes)], strict=False))

    def nearest_allowed(self, mask: Any, row: list[Any]) -> list[Any]:
        offers = map(np.flatnonzero, np.split(mask, np.cumsum(self.axes, dtype=int))[:-1])
        chosen = [
            int(offer[abs(offer - k).argmin()]) for offer, k in zip(offers, row, strict=False)
        ]
        return chosen + row[len(chosen) :]

    def numbers(self, rows: Any) -> Any:
        """[N, components] the numbers in each of those actions, in the order of the space."""
        first = len(self.axes)
        if not first:
            return self.amounts.values(rows)
        chosen = self._digits(rows[:, :first].astype(np.int64)) + self.choices.starts
        return np.hstack([chosen, self.amounts.values(rows[:, first:])])[:, self.order()]

    def order(self) -> list[int]:
        """Where each component of the space stands, if all the choices come before the amounts."""
        kinds = [not is_choice(leaf) for leaf in _components(self.space)]
        return np.argsort(np.argsort(kinds, kind="stable")).tolist()

    def _digits(self, indices: Any) -> Any:
        joint = len(self.axes) < len(self.choices.sizes)
        return self.choices.digits(indices[:, 0]) if joint else indices


def is_choice(space: spaces.Space) -> bool:
    """Whether a policy picks among the values of this space, which holds no other spaces."""
    if isinstance(space, spaces.Box) and not np.issubdtype(space.dtype, np.floating):
        return bool((space.high.astype(float) - space.low < _MOST_LEVELS).all())
    return is_finite(space)


def _components(space: spaces.Space) -> Iterator[spaces.Space]:
    """For each number in a value of `space`, the innermost space that holds it."""
    for leaf in leaf_spaces(space):
        yield from [leaf] * int(np.prod(leaf.shape or ()))
