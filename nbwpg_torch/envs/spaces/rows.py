"""Observations and actions that come in rows: one for each item, machine or server."""

import math
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from nbwpg_torch.envs.spaces.actions import ActionSpace
from nbwpg_torch.envs.spaces.enumeration import leaf_spaces, leaves, parts
from nbwpg_torch.envs.spaces.masks import key_kind
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Flags

ROWS_ADVICE = (
    "The observation has a row for each action. If the rows are parts of one kind, such as items "
    "or machines, whose order means nothing, --policy rows will learn far better."
)


class Layout(NamedTuple):
    """Where the rows lie in a flat observation. It holds for any number of them."""

    widths: tuple[int, ...]  # of each part of the observation: in one row, or in all if shared
    by_row: tuple[bool, ...]
    logarithmic: bool = False  # whether networks read the numbers through asinh

    @property
    def features(self) -> int:
        """The numbers that one row sees: its own, and the shared ones."""
        return sum(self.widths)

    @property
    def own(self) -> int:
        return sum(width * flag for width, flag in zip(self.widths, self.by_row, strict=True))

    @property
    def own_columns(self) -> list[int]:
        """Where a row's own numbers stand among those that it sees."""
        return np.flatnonzero(np.repeat(self.by_row, self.widths)).tolist()

    def count(self, size: Any) -> Any:
        """The rows in an observation of `size` numbers."""
        return (size - self.features) // self.own + 1


def rows_in(observation: spaces.Space, action: Any) -> tuple[bool, ...]:
    """Which parts of the observation have one row for each of the action's."""
    count, shapes = count_of(action), [leaf.shape for leaf in leaf_spaces(observation)]
    keys = list(observation.spaces) if isinstance(observation, spaces.Dict) else []
    masks = [key_kind(key) == "mask" for key in keys] if len(keys) == len(shapes) else []
    flags = [bool(shape) and shape[0] == count for shape in shapes]
    if not count or not any(
        flag > mask for flag, mask in zip(flags, masks or [False] * len(flags), strict=True)
    ):
        shown = (
            shapes[0]
            if len(shapes) == 1
            else dict(zip(keys, shapes, strict=True))
            if masks
            else shapes
        )
        wanted = f"Discrete({action.n})" if isinstance(action, spaces.Discrete) else action.shape
        raise InputError(
            f"--policy rows needs an observation of shape (rows, features), alone or in a Dict, "
            f"and either an action for each row or a Discrete choice of one. But the observation "
            f"has the shape {shown}, and the action {wanted or action}."
        )
    if isinstance(action, spaces.MultiDiscrete) and np.ptp(action.nvec, axis=0).any():
        raise InputError(
            f"--policy rows needs the same choices in every row, and the action is {action}. Give "
            "every row the most, and forbid the rest with an action_mask."
        )
    for part in np.flatnonzero(masks):  # it may come flat, row after row
        flags[part] = math.prod(shapes[part]) % count == 0
    return tuple(flags)


def could_be_rows(observation: spaces.Space, action: spaces.Space) -> bool:
    """Whether the shapes suggest it. They cannot show that the rows are exchangeable."""
    try:
        flags = rows_in(observation, action)
    except InputError:
        return False
    shapes = [
        leaf.shape for leaf, flag in zip(leaf_spaces(observation), flags, strict=True) if flag
    ]
    return count_of(action) > 2 and any(len(shape) == 2 for shape in shapes)


def count_of(action: Any) -> int:
    """The rows that an action space speaks of, or 0."""
    if isinstance(action, spaces.Discrete):
        return int(action.n)
    return int(action.shape[0]) if action.shape else 0


def rows_acting(actions: ActionSpace, drawn: Any) -> Flags:
    """[N, R] whether each row is the one chosen, or has an action other than 0."""
    numbers, count = actions.numbers(drawn), count_of(actions.space)
    if isinstance(actions.space, spaces.Discrete):
        return numbers - actions.space.start == np.arange(count)
    return (numbers != 0).reshape(len(numbers), count, numbers.shape[1] // count).any(-1)


def layout_of(
    observation: spaces.Space, by_row: tuple[bool, ...], count: int, logarithmic: bool
) -> Layout:
    sizes = (math.prod(leaf.shape) for leaf in leaf_spaces(observation))
    widths = (size // count if flag else size for size, flag in zip(sizes, by_row, strict=False))
    return Layout(tuple(widths), by_row, logarithmic)


def count_in(space: spaces.Space, layout: Layout, observation: Any) -> int | None:
    """The rows in one observation, or None if it is not laid out in any number of them."""
    try:
        size = len(leaves(space, observation))
    except (LookupError, TypeError, ValueError):
        return None
    whole = size >= layout.features and (size - layout.features) % layout.own == 0
    if len(layout.widths) == 1 and np.ndim(observation) > 1:
        whole &= size == len(observation) * layout.own  # rows of another width are no such thing
    return layout.count(size) if whole else None


def resized(space: Any, flags: Any, before: int, count: int) -> spaces.Space:
    """`space` with `count` rows, all like its first. `flags` says in turn which parts have rows."""
    if isinstance(space, spaces.Dict):
        each = (resized(part, flags, before, count) for part in parts(space))
        return spaces.Dict(list(zip(space.spaces, each, strict=True)))
    if isinstance(space, spaces.Tuple):
        return spaces.Tuple([resized(part, flags, before, count) for part in parts(space)])
    if not next(flags):
        return space
    if isinstance(space, spaces.Discrete):
        return spaces.Discrete(count, start=space.start)
    shape = (space.shape[0] // before * count, *space.shape[1:])
    if isinstance(space, spaces.MultiBinary):
        return spaces.MultiBinary(shape if len(shape) > 1 else shape[0])

    def repeated(values: Any) -> Any:
        return np.tile(values.reshape(before, -1)[0], count).reshape(shape)

    if isinstance(space, spaces.Box):
        return spaces.Box(repeated(space.low), repeated(space.high), shape, space.dtype)
    return spaces.MultiDiscrete(repeated(space.nvec), space.dtype, start=repeated(space.start))
