"""A policy that is a function of one observation."""

import inspect
import reprlib
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.actions import ActionSpace
from nbwpg_torch.errors import InputError, explain
from nbwpg_torch.mdp.names import Named, Names
from nbwpg_torch.policies.policy import Actions, Policy, Situation

Row = list[Any]  # an action, for `ActionSpace.decode`
_IMMUTABLE = (int, float, str, np.generic, type(None))


class FunctionPolicy(Policy):
    def __init__(self, function: Callable[..., Any], problem: Problem, name: str) -> None:
        """`function` takes the environment's own observation, and its info if it wants it.

        On a model, it takes a state's name and gives an action's.
        """
        self._function, self._name, self._wants_info = function, name, _takes_two(function)
        self._names = tuple(map(Names, problem.names())) if problem.is_model else None

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        idle = [0] * (len(at.spaces.actions.axes) + at.spaces.actions.amounts.size)
        rows = [idle if waits else self._row(at, k) for k, waits in enumerate(at.waiting.tolist())]
        return np.array(rows), np.zeros(len(rows))

    def _row(self, at: Situation, copy: int) -> Row:
        (observation, info), mask, actions = at.shown(copy), at.mask[copy], at.spaces.actions
        if self._wants_info and at.spaces.masks.seen:
            info = {"action_mask": mask[: actions.logits]} | dict(info or {})
        row = self._answer(observation, info if self._wants_info else None, actions, mask)
        if not actions.allows(mask, row):
            (action,) = actions.decode(np.array([row]))
            action = self._names[1].value(action) if self._names else action
            seen = self._names[0].value(observation) if self._names else observation
            raise self._refusal(seen, action, "the action mask forbids")
        return row

    def _answer(self, observation: Any, info: Any, actions: ActionSpace, mask: Any) -> Row:
        if not self._names:
            return self._ask(own(observation), info, actions)
        if not isinstance(state := self._names[0].value(observation), Named):
            return self._ask(state, info, actions)
        # A name such as 3 is both a number and a text, and the function may have meant either.
        try:
            row = self._ask(state, info, actions)
        except InputError:
            with suppress(InputError):
                return self._ask(state.text, info, actions)
            raise
        if state.was_sought and not state.was_found:
            state.by_text = True
            with suppress(InputError):
                return self._ask(state, info, actions)
        return row

    def _ask(self, observation: Any, info: Any, actions: ActionSpace) -> Row:
        try:
            action = self._function(*(observation, own(info) or {})[: 1 + self._wants_info])
        except Exception as error:
            fault = f"failed on the observation {reprlib.repr(observation)}: {explain(error)}"
            raise InputError(f"The rule {self._name} {fault}") from error
        if not self._names:
            if (row := actions.encode(action)) is None:
                raise self._refusal(observation, action, f"is not in {actions.space}")
            return row
        if (index := self._names[1].find(action)) is None:
            known = reprlib.repr(list(self._names[1].texts))
            raise self._refusal(observation, action, f"is not in the actions {known}")
        return [index]

    def _refusal(self, observation: Any, action: Any, fault: str) -> InputError:
        action = action.item() if isinstance(action, np.generic) else action
        return InputError(
            f"On the observation {reprlib.repr(observation)}, the rule {self._name} returned "
            f"{reprlib.repr(action)}, which {fault}."
        )


def own(value: Any) -> Any:
    """A deep copy, since a rule that works in place must not change the environment's state.

    It has shortcuts for the usual kinds, on which `deepcopy` would take longer than most rules.
    """
    if isinstance(value, _IMMUTABLE):
        return value
    if type(value) is np.ndarray and value.dtype != object:
        return value.copy()
    if type(value) is dict:
        return {key: own(part) for key, part in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(own, value))
    with suppress(TypeError):  # a lock or a running process cannot be copied
        return deepcopy(value)
    return value


def _takes_two(function: Callable[..., Any]) -> bool:
    """Whether it has a second parameter that is required, or that is called info."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:2]
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return any(p.name == "info" or p.default is p.empty for p in positional)
