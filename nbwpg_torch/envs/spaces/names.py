"""What to call the numbers in an observation or an action: the user's own names, if any."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces as gym

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.enumeration import leaf_spaces, parts
from nbwpg_torch.errors import InputError


class Labels(NamedTuple):
    """Where one network serves all rows, they are those of one row."""

    inputs: list[str]
    outputs: list[str]
    choices: list[str] | None = None  # of a single Discrete action


def labels_of(spaces: Spaces, inputs: Sequence[str] = (), actions: Sequence[str] = ()) -> Labels:
    """From the names that are given, and otherwise from the keys of a Dict."""
    flags = spaces.view.rows or (False,) * len(leaf_spaces(spaces.observation))
    one_choice = isinstance(spaces.action, gym.Discrete)
    own = Labels(
        _names(spaces.observation, "observation", iter(flags)),
        _names(
            spaces.action, "action", iter([bool(spaces.layout)] * len(leaf_spaces(spaces.action)))
        ),
    )
    if one_choice and len(actions) == spaces.actions.choices.size > 1:
        own, actions = own._replace(choices=list(actions)), ()
    for flag, given, needed in (
        ("observation", inputs, own.inputs),
        ("action", actions, own.outputs),
    ):
        if given and len(given) != len(needed):
            each = " of one row" * bool(spaces.layout) + ", or one for each choice" * (
                flag == "action" and one_choice
            )
            raise InputError(
                f"There are {len(given)} {flag} names, and {len(needed)} are needed: one for each "
                f"number in the {flag}{each}."
            )
    return own._replace(inputs=list(inputs) or own.inputs, outputs=list(actions) or own.outputs)


def _names(space: Any, name: str, by_row: Any, top: bool = True) -> list[str]:
    if isinstance(space, gym.Dict):
        keys = [str(key) if top else f"{name}.{key}" for key in space.spaces]
    elif isinstance(space, gym.Tuple):
        keys = [f"{name}[{k}]" for k in range(len(space.spaces))]
    else:
        places = list(np.ndindex(space.shape[1:] if next(by_row) else space.shape))
        return [name] if len(places) == 1 else [f"{name}{list(place)}" for place in places]
    return [
        x
        for key, part in zip(keys, parts(space), strict=True)
        for x in _names(part, key, by_row, False)
    ]
