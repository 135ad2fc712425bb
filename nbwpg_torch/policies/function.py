"""A user's own rule, written as a function of one observation."""

import inspect
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError, explain
from nbwpg_torch.policies.policy import Actions, Policy, Situation


class FunctionPolicy(Policy):
    def __init__(
        self, function: Callable[..., Any], problem: Problem, name: str, lenient: bool = False
    ) -> None:
        """`function` takes one of the environment's own observations, and its info if it wants it.

        If `lenient`, a forbidden choice gives way to the nearest that is allowed.
        """
        self._function, self._name, self._lenient = function, name, lenient
        self._wants_info = _takes_two(function)
        # A model's states and actions go by their names, unless those are only their numbers.
        states, actions = problem.names() if problem.is_model else ((), ())
        self._states = () if states == tuple(map(str, range(len(states)))) else states
        self._actions = {name: index for index, name in enumerate(actions)}

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        idle = [0] * (len(at.spaces.actions.axes) + at.spaces.actions.amounts.size)
        rows = [idle if waits else self._row(at, k) for k, waits in enumerate(at.waiting.tolist())]
        return np.array(rows), np.zeros(len(rows))

    def _row(self, at: Situation, copy: int) -> list[Any]:
        (observation, info), mask, actions = at.shown(copy), at.mask[copy], at.spaces.actions
        observation = self._states[observation] if self._states else _own(observation)
        if self._wants_info and at.spaces.masks.seen:
            info = {"action_mask": mask[: actions.logits].copy()} | dict(info or {})
        try:
            action = self._function(*(observation, info or {})[: 1 + self._wants_info])
        except Exception as error:
            fault = f"failed on the observation {reprlib.repr(observation)}: {explain(error)}"
            raise InputError(f"The rule {self._name} {fault}") from error
        row = actions.encode(
            self._actions.get(action, action) if isinstance(action, str) else action
        )
        if self._lenient and row is not None:
            row = actions.nearest_allowed(mask, row)
        if row is None or not actions.allows(mask, row):
            fault = f"is not in {actions.space}" if row is None else "the action mask forbids"
            raise InputError(
                f"On the observation {reprlib.repr(observation)}, the rule {self._name} returned "
                f"{reprlib.repr(action)}, which {fault}."
            )
        return row


def _own(observation: Any) -> Any:
    """A copy, since a rule that works in place must not change the environment's state."""
    return observation.copy() if isinstance(observation, np.ndarray) else observation


def _takes_two(function: Callable[..., Any]) -> bool:
    """Whether it has a second parameter that is required, or that is called info."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:2]
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return any(p.name == "info" or p.default is p.empty for p in positional)
