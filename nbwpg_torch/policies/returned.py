"""A rule that a run returns. It is a table where that is possible, and otherwise stays code."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import torch

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Flags, Integers
from nbwpg_torch.policies.function import FunctionPolicy, own
from nbwpg_torch.policies.interface import Interface
from nbwpg_torch.policies.keywords import Keywords
from nbwpg_torch.policies.networks.modules import Softmax
from nbwpg_torch.policies.policy import Situation, Visited
from nbwpg_torch.policies.trained import TrainedPolicy

_SURE = 100.0  # a logit
_ASKED_AGAIN = 200  # states, to show whether a rule is random
_UNUSED = np.random.default_rng(0)  # a function draws its own random numbers


class ReturnedRule:
    """Users get `act`. The `function` has its values already."""

    def __init__(
        self, function: Callable[..., Any], name: str, source: str | None, interface: Interface
    ) -> None:
        self.function, self.name, self.source, self.interface = function, name, source, interface
        self._wants_info = Keywords.of(function).wants_info

    def act(self, observation: Any, info: Any = None, *, mask: Any = None, **totals: Any) -> Any:
        """It takes what a network's `act` does."""
        if not self._wants_info:
            return self.function(own(observation))
        masks = {} if mask is None else {"action_mask": mask}
        return self.function(own(observation), own(info or {}) | masks)

    @property
    def module(self) -> NoReturn:
        self.refuse("has no torch module")

    def export(self, path: str | os.PathLike[str]) -> NoReturn:
        self.refuse("cannot be exported")

    def refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"This run returns the rule {self.name}, which is Python code, so it {what}. Call the "
            "rule itself, with any values in the summary's `parameters`, or use `act`."
        )


def tabulated(rule: FunctionPolicy, interface: Interface) -> Integers | None:
    """[S] its action in every state, unless they are too many, or more than the state decides it.

    A rule need have no answer in a state that it never reaches. That gets the first allowed action.
    """
    spaces = interface.spaces.seen_as(interface.spaces.plain_view())
    if not spaces.is_finite or (rule.keywords.wants_info and not interface.names):
        return None
    available = interface.available
    if available is None:
        available = np.ones((spaces.observation_size, spaces.action_count), bool)
    spaces.masks.seen, states = True, np.arange(spaces.observation_size)
    table = np.array([_answer(rule, spaces, available, state) for state in states.tolist()])
    again = np.resize(states[:: 1 + len(states) // _ASKED_AGAIN], _ASKED_AGAIN).tolist()
    is_fixed = all(_answer(rule, spaces, available, state) == table[state] for state in again)
    return table if is_fixed else None


def table_policy(table: Integers, interface: Interface, visited: Visited | None) -> TrainedPolicy:
    """As a policy that needs none of the rule's code."""
    spaces = interface.spaces.seen_as(interface.spaces.plain_view())
    module = Softmax(spaces.observation_size, spaces.action_count)
    module.logits.data[torch.arange(len(table)), torch.from_numpy(table)] = _SURE
    is_same = spaces.view == interface.spaces.view
    return TrainedPolicy(module, replace(interface, spaces=spaces), visited if is_same else None)


def _answer(rule: FunctionPolicy, spaces: Spaces, available: Flags, state: int) -> int:
    assert spaces.states
    observation, nothing = spaces.states.value(state), np.zeros(1, np.int64)
    seen, mask, waiting = np.array([state]), available[None, state], np.zeros(1, bool)
    at = Situation(spaces, seen, mask, nothing, nothing, waiting, lambda _: (observation, {}))
    with suppress(InputError):
        return int(rule.choose(at, _UNUSED)[0][0, 0])
    return int(mask.argmax())
