"""A policy that is a function of one observation."""

import reprlib
import textwrap
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from copy import copy, deepcopy
from typing import Any, NamedTuple, Self

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.actions import ActionSpace
from nbwpg_torch.errors import InputError, explain
from nbwpg_torch.mdp.names import Named, Names
from nbwpg_torch.policies.keywords import Keywords, Values, as_arguments, as_text
from nbwpg_torch.policies.policy import Actions, Policy, Situation

_IMMUTABLE = (int, float, str, np.generic, type(None))


class Question(NamedTuple):
    observation: Any
    info: Any
    values: Values
    actions: ActionSpace


class FunctionPolicy(Policy):
    def __init__(
        self,
        function: Callable[..., Any],
        problem: Problem,
        name: str,
        source: str | None = None,
        tuned: Collection[str] = (),
    ) -> None:
        """`function` takes the environment's own observation, and its info if it wants it.

        On a model, it takes a state's name and gives an action's. `source` is a name by which it
        can be found again. The `tuned` keywords need no default, since `with_values` gives them.
        """
        self.function, self.name, self.source = function, name, source
        self.keywords = Keywords.of(function, tuned)
        self.values: Sequence[Values] = [{}]
        self._names = tuple(map(Names, problem.names())) if problem.is_model else None
        self.keywords.check(tuned, name)
        if missing := [key for key in self.keywords.required if key not in tuned]:
            raise InputError(
                f"The rule {name} needs a value for {missing[0]}. Give one, as in "
                f"{name}:{missing[0]}=1, or tune it with --range {missing[0]}=LOW:HIGH."
            )

    @property
    def takes_names(self) -> bool:
        return self._names is not None

    def with_values(self, *values: Values) -> Self:
        """For its keywords. If there are several sets, neighbouring copies take them in turn."""
        other = copy(self)
        other.values = [as_arguments(each) for each in values]
        return other

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        actions, acting = at.spaces.actions, [k for k, x in enumerate(at.waiting.tolist()) if not x]
        questions = [self._question(at, k) for k in acting]
        answers = list(map(self._answer, questions))
        rows = actions.encode(answers)
        masks = at.mask if len(acting) == len(at.mask) else at.mask[acting]
        if rows is None or (at.spaces.masks.seen and not actions.allows(masks, rows).all()):
            self._refuse(questions, answers, masks)
        if len(acting) < len(at.mask):
            rows, taken = np.zeros((len(at.mask), rows.shape[1]), rows.dtype), rows
            rows[acting] = taken
        return rows, np.zeros(len(rows))

    def _question(self, at: Situation, copy: int) -> Question:
        (observation, info), actions = at.shown(copy), at.spaces.actions
        if not self.keywords.wants_info:
            info = None
        elif at.spaces.masks.seen:
            info = {"action_mask": at.mask[copy, : actions.logits]} | dict(info or {})
        return Question(observation, info, self.values[copy % len(self.values)], actions)

    def _answer(self, question: Question) -> Any:
        """One of the environment's own actions, if all is well."""
        if not self._names:
            return own(self._ask(own(question.observation), question))
        if not isinstance(state := self._names[0].value(question.observation), Named):
            return self._index(state, question)
        # A name such as 3 is both a number and a text, and the function may have meant either.
        try:
            index = self._index(state, question)
        except InputError:
            with suppress(InputError):
                return self._index(state.text, question)
            raise
        if state.was_sought and not state.was_found:
            state.by_text = True
            with suppress(InputError):
                return self._index(state, question)
        return index

    def _index(self, state: Any, question: Question) -> int:
        assert self._names
        if (index := self._names[1].find(action := self._ask(state, question))) is None:
            known = reprlib.repr(list(self._names[1].texts))
            raise self._refusal(state, question, action, f"is not in the actions {known}")
        return index

    def _ask(self, observation: Any, question: Question) -> Any:
        try:
            if self.keywords.wants_info:
                return self.function(observation, own(question.info) or {}, **question.values)
            return self.function(observation, **question.values)
        except Exception as error:
            fault = f"failed on the observation {reprlib.repr(observation)}: {explain(error)}"
            raise InputError(f"The rule {self._called(question)} {fault}") from error

    def _refuse(self, questions: list[Question], answers: list[Any], masks: Any) -> None:
        for question, action, mask in zip(questions, answers, masks, strict=True):
            seen, actions = question.observation, question.actions
            if (row := actions.encode([action])) is None:
                raise self._refusal(seen, question, action, f"is not in {actions.space}")
            if not actions.allows(mask[None], row).all():
                if self._names:
                    seen, action = self._names[0].value(seen), self._names[1].value(action)
                raise self._refusal(seen, question, action, "the action mask forbids")
        raise InputError(f"The rule {self.name} must always give its action in the same shape.")

    def _refusal(self, observation: Any, question: Question, action: Any, fault: str) -> InputError:
        action = action.item() if isinstance(action, np.generic) else action
        return InputError(
            f"On the observation {reprlib.repr(observation)}, the rule {self._called(question)} "
            f"returned {reprlib.repr(action)}, which {fault}."
        )

    def _called(self, question: Question) -> str:
        values = textwrap.shorten(as_text(question.values), 200, placeholder=" ...")
        return f"{self.name}, with {values}," if values else self.name


def own(value: Any) -> Any:
    """A deep copy, since a rule that works in place must not change the environment's state.

    It has shortcuts for the usual kinds, on which `deepcopy` would take longer than most rules.
    """
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    if isinstance(value, _IMMUTABLE):
        return value
    if type(value) is dict:
        return {key: own(part) for key, part in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(own, value))
    with suppress(TypeError):  # a lock or a running process cannot be copied
        return deepcopy(value)
    return value
