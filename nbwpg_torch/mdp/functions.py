"""MDPs from code: the states that two functions can reach."""

import reprlib
from array import array
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp import checks
from nbwpg_torch.mdp.limits import LIMITS, check_limit, check_shape
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.mdp.names import name_of
from nbwpg_torch.mdp.time import jump_chain

MOST_STATES = 1_000_000
_LONGEST_LIST = 2_000_000  # of one action's outcomes; a longer one is taken to be endless


def from_function(
    start: Hashable,
    actions: Callable[[Any], Iterable[Hashable]],
    outcomes: Callable[[Any, Any], Iterable[tuple[Any, ...]]],
    *,
    cost: bool = False,
    rates: bool = False,
    most_states: int = MOST_STATES,
) -> MDP:
    """The MDP of the states that can be reached from `start`, named as they print.

    `outcomes(state, action)` yields (probability, next_state, reward), with a duration as a fourth
    item if steps take time. With `rates`, the first item is a rate, and the fourth is a reward for
    each unit of time. With `cost`, every reward is a cost.
    """
    walk = _Walk(start, most_states)
    for state in walk.states:  # the list grows
        for action in actions(state):
            walk.add(state, action, outcomes(state, action))
        walk.close(state)

    states, names = _names(walk.states), _names(list(walk.actions))
    check_shape(len(states), len(names))
    state, action, end = np.reshape(walk.pairs, (-1, 3)).T
    pair = np.repeat(state * len(names) + action, np.diff(end, prepend=0))
    sign = -1 if cost else 1
    chance, reward = np.asarray(walk.chances), sign * np.asarray(walk.rewards)
    fourth = np.asarray(walk.fourths) if walk.fourths else None
    if fourth is not None and len(fourth) < len(pair):
        raise InputError("Some outcomes have a fourth item and some do not. Give it to all.")
    if rates:
        paid = 0.0 if fourth is None else sign * fourth
        chance, reward, fourth = jump_chain(states, names, pair, chance, reward, paid)
    first = checks.start_distribution(0, states)
    return MDP(states, names, pair, np.asarray(walk.targets), chance, reward, first, fourth, cost)


class _Walk:
    """The outcomes so far, in arrays, which take a tenth of the memory of lists."""

    def __init__(self, start: Hashable, most_states: int) -> None:
        if not isinstance(start, Hashable):
            raise InputError(f"The start {reprlib.repr(start)} must be hashable, like a tuple.")
        self.states, self._index, self._most = [start], {start: 0}, most_states
        self.actions: dict[Hashable, int] = {}
        self.pairs, self.targets = array("q"), array("q")  # state, action and end; next states
        self.chances, self.rewards, self.fourths = array("d"), array("d"), array("d")
        self._done, self._offered = 0, set[int]()

    def add(self, state: Any, action: Any, outcomes: Iterable[Any]) -> None:
        index, targets, first = self._index, self.targets, len(self.targets)
        chances, rewards = self.chances, self.rewards
        if not hasattr(outcomes, "__iter__"):
            raise _fault(state, action, f"outcomes() returned {reprlib.repr(outcomes)}, not rows.")
        for count, outcome in enumerate(outcomes):
            try:
                if len(outcome) == 3:
                    chance, following, reward = outcome
                else:
                    chance, following, reward, fourth = outcome
                    self.fourths.append(fourth)
                chances.append(chance)
                rewards.append(reward)
                target = index.get(following)
            except (TypeError, ValueError):
                problem = (
                    f"the outcome {reprlib.repr(outcome)} must be (probability, next_state, "
                    "reward): two numbers, around a hashable state such as a tuple."
                )
                raise _fault(state, action, problem) from None
            if target is None:  # what cannot happen leads nowhere
                target = self._discover(following) if chance else 0
            targets.append(target)
            if count == _LONGEST_LIST:
                raise _fault(state, action, f"it has over {count:,} outcomes. Cut off their tail.")
        if len(targets) == first:
            raise _fault(state, action, "it has no outcomes.")
        if not isinstance(action, Hashable):
            raise _fault(state, action, "an action must be hashable, like a tuple.")
        code = self.actions.setdefault(action, len(self.actions))
        if code in self._offered:
            raise _fault(state, action, "actions() lists it twice.")
        if code >= LIMITS["actions"] or len(targets) > LIMITS["outcomes"]:
            check_limit("actions", len(self.actions))
            check_limit("outcomes", len(targets), "If a count can grow for ever, put a cap on it.")
        self._offered.add(code)
        self.pairs.extend((self._done, code, len(targets)))

    def close(self, state: Any) -> None:
        if not self._offered:
            raise InputError(
                f"State {checks.shown(name_of(state))} has no action. A final state needs one that "
                "leads back to it with probability 1."
            )
        self._done += 1
        self._offered.clear()

    def _discover(self, state: Hashable) -> int:
        if len(self.states) >= self._most:
            raise InputError(
                f"More than {self._most:,} states can be reached, such as {reprlib.repr(state)}. "
                "If a count can grow for ever, put a cap on it. Otherwise raise most_states."
            )
        self._index[state] = len(self.states)
        self.states.append(state)
        return self._index[state]


def _fault(state: Any, action: Any, problem: str) -> InputError:
    state, action = (checks.shown(name_of(value)) for value in (state, action))
    return InputError(f"State {state}, action {action}: {problem}")


def _names(values: list[Any]) -> tuple[str, ...]:
    """Values that print alike, such as 1 and "1", are told apart by repr, or else by a number."""
    for spell in (name_of, repr):
        names = tuple(map(spell, values))
        if len(set(names) - {""}) == len(names):
            return names
    return tuple(f"{name} #{number}" for number, name in enumerate(names))
