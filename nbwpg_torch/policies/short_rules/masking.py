"""The part of a short rule's code that keeps it to the actions that are allowed."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces as gym

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.actions import ActionSpace
from nbwpg_torch.envs.spaces.enumeration import parts

_OF_A_MODEL = '''
ALLOWED = {table!r}


def allowed(numbers, observation, info):
    """The nearest action that the state offers. A state that is not listed offers them all."""
    return [min(ALLOWED.get(str(observation), numbers), key=lambda k: abs(k - numbers[0]))]
'''
_OF_AN_ENVIRONMENT = '''
AXES = {axes!r}  # each choice's place among the numbers, its first value, and how many it has
PARTS = {parts!r}  # the length of the mask for each part of the action


def allowed(numbers, observation, info):
    """The nearest action that the action_mask allows, which is in the info or the observation."""
    places = [place for place in (info, observation) if isinstance(place, dict)]
    masks = [place["action_mask"] for place in places if place.get("action_mask") is not None]
    if not masks:
        return numbers
    mask = [masks[0].get(key) for key in PARTS] if isinstance(masks[0], dict) else masks[0]
    whole = [np.ones(length) for length in PARTS.values()]
    mask = np.hstack([whole[k] if x is None else np.ravel(x) for k, x in enumerate(mask)])
    rows = range(0, len(numbers), {width})
    places, firsts, sizes = np.transpose([(row + k, *rest) for row in rows for k, *rest in AXES])
    numbers, each = np.array(numbers, float), np.split(mask, np.cumsum(sizes)[:-1])
    if len(mask) == sum(sizes) and all(part.any() for part in each):
        for place, first, part in zip(places, firsts, each):
            offers = first + np.flatnonzero(part)
            numbers[place] = offers[abs(offers - numbers[place]).argmin()]
    else:  # it has an entry for each combination
        offers = firsts + np.argwhere(mask.reshape(sizes))
        numbers[places] = offers[abs(offers - numbers[places]).sum(1).argmin()]
    return numbers
'''


class Masking(NamedTuple):
    code: str  # it defines allowed(numbers, observation, info)
    text: str  # the same, for people


def masking_of(problem: Problem, width: int, choices: list[str] | None) -> Masking | None:
    """None if nothing is forbidden. An action, or one row of it, has `width` numbers."""
    order = f", in the order {', '.join(choices)}" if choices else ""
    text = f"Where that action is not allowed, take the nearest one that is{order}."
    if problem.is_model and problem.model:
        offers = zip(problem.model.states, problem.model.available, strict=True)
        table = {state: np.flatnonzero(row).tolist() for state, row in offers if not row.all()}
        return Masking(_OF_A_MODEL.format(table=table), text) if table else None
    actions = problem.spaces.actions
    if not problem.spaces.masks.seen:
        return None
    places = np.argsort(actions.order()).tolist()
    axes = zip(places, actions.choices.starts, actions.choices.sizes, strict=False)
    own = [axis for axis in axes if axis[0] < width]
    return Masking(
        _OF_AN_ENVIRONMENT.format(axes=own, parts=_lengths(actions, width), width=width), text
    )


def _lengths(actions: ActionSpace, width: int) -> dict[Any, int]:
    if not isinstance(space := actions.space, gym.Dict | gym.Tuple):
        return dict(enumerate(actions.choices.sizes[:width]))
    keys = space.spaces if isinstance(space, gym.Dict) else range(len(space))
    return {k: sum(ActionSpace(x).choices.sizes) for k, x in zip(keys, parts(space), strict=True)}
