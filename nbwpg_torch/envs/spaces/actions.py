"""An environment's actions, whether they are finite choices, real amounts or a mix of both."""

from collections.abc import Iterator, Sequence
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
        # A rule's actions are encoded at every step, so these are worked out once.
        self._is_nested, self._order = isinstance(space, spaces.Tuple | spaces.Dict), self.order()
        self._starts, self._sizes = np.array([self.choices.starts, sizes], np.int64)
        self._places, self._firsts = np.argsort(self._order), np.cumsum((0, *self.axes))[:-1]

    def decode(self, rows: Any) -> Any:
        """The environment's own N actions, from the N `rows` that a policy drew."""
        if self.is_finite:
            return self.choices.values(self._digits(rows))
        numbers = self.numbers(rows)
        if isinstance(self.space, spaces.Box):
            return numbers.astype(self.space.dtype).reshape(-1, *self.space.shape)
        return [assemble(self.space, iter(row)) for row in numbers.tolist()]

    def encode(self, actions: Sequence[Any]) -> Any:
        """The N rows that decode to those actions, or None if the space lacks any of them."""
        try:
            if self._is_nested or len({getattr(x, "shape", type(x)) for x in actions}) > 1:
                actions = [leaves(self.space, action) for action in actions]
            numbers = np.array(actions).reshape(len(actions), len(self._order))
        except (LookupError, TypeError, ValueError):
            return None
        if numbers.dtype.kind not in "biuf":
            return None
        numbers, count = numbers[:, self._places] if self._is_nested else numbers, len(self._sizes)
        digits = numbers[:, :count] - self._starts
        if not ((digits >= 0) & (digits < self._sizes)).all() or (
            numbers.dtype.kind == "f" and (digits % 1).any()
        ):
            return None
        rows = digits.astype(np.int64, copy=False)
        if len(self.axes) < count:
            rows = np.ravel_multi_index(tuple(rows.T), self.choices.sizes)[:, None]
        if self.is_finite:
            return rows
        draws = self.amounts.draws(numbers[:, count:].astype(float))
        return None if draws is None else np.hstack([rows, draws])

    def allows(self, masks: Any, rows: Any) -> Any:
        """[N] whether each of the `masks` [N, A] allows its row."""
        chosen = self._firsts + rows[:, : len(self.axes)].astype(np.int64, copy=False)
        return masks[np.arange(len(rows))[:, None], chosen].all(1)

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
        return np.hstack([chosen, self.amounts.values(rows[:, first:])])[:, self._order]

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
