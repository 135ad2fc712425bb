"""A user's own function as a policy. All the copies call it, so it must keep no state.

Its state could hide anywhere, and a cache or a log is harmless. So it is judged by what it does:
now and then it is asked an earlier question again, and must give the same answer.
"""

import gc
import random
import reprlib
import sys
from collections import deque
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.policies.function import FunctionPolicy, Question, own

_AT_FIRST, _GAP = 64, 61  # calls that are all checked, and the mean gap between later checks
_KEPT, _KINDS = 32, 64  # earlier questions, and answers that are checked when they first come
_TRIES, _MOST_OBJECTS = 24, 20_000


class UsersRule(FunctionPolicy):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._calls = self._due = 0
        self._earlier: deque[tuple[Question, Any]] = deque(maxlen=_KEPT)
        self._kinds: set[Any] = set()
        self._random, self._draws = random.Random(0), False

    def __getstate__(self) -> dict[str, Any]:
        """A worker asks its own questions, since these may hold what cannot be sent."""
        return vars(self) | {"_earlier": deque(maxlen=_KEPT)}

    def _answer(self, question: Question) -> Any:
        answer, self._calls = super()._answer(question), self._calls + 1
        # A rule that counts to 365 shows it only on the day when its answer is new.
        is_new = not self._draws and len(self._kinds) < _KINDS and _key(answer) not in self._kinds
        if is_new or self._calls >= self._due:
            self._kinds.add(_key(answer))
            kept = question._replace(observation=own(question.observation), info=own(question.info))
            self._earlier.append((kept, answer))
            self._check(*(self._earlier[-1] if is_new else self._random.choice(self._earlier)))
        return answer

    def _check(self, question: Question, answer: Any) -> None:
        gap = self._random.randrange(2 * _GAP) * (self._calls > _AT_FIRST)
        self._due = self._calls + (4 * self._calls if self._draws else gap)
        if self._answers(question, answer):
            return
        self._draws = True  # its answers will often differ, so the closer look must be rare
        if not self._is_only_random(question):
            raise InputError(
                f"The rule {self.name} keeps state between calls: it gave different actions for "
                f"the same observation, {reprlib.repr(question.observation)}. Many rollouts share "
                "it, so a counter or a memory would mix them up. Put what it remembers, such as "
                "the day, into the observation or the info. If it is only random, let it draw "
                "from a generator that is made once."
            )

    def _answers(self, question: Question, expected: Any) -> bool:
        """An action that is not in the space passes here, since it is refused anyway."""
        if _key(answer := super()._answer(question)) == _key(expected):
            return True
        rows = question.actions.encode([answer, expected])
        return rows is None or np.array_equal(*rows)

    def _is_only_random(self, question: Question) -> bool:
        """Whether it draws random numbers, and always answers alike when it draws the same ones."""
        generators, drew = list(_generators(self.function)), False
        for _ in range(_TRIES):
            states = [read() for read, _ in generators]
            first = super()._answer(question)
            drew = drew or list(map(_text, states)) != [_text(read()) for read, _ in generators]
            for _ in range(self._random.randrange(3)):
                super()._answer(self._random.choice(self._earlier)[0])
            for (_, write), state in zip(generators, states, strict=True):
                write(state)
            if not self._answers(question, first):
                return False
        return drew


def _key(action: Any) -> Any:
    """Actions with the same key are equal."""
    if isinstance(action, dict | list | tuple):
        return tuple(map(_key, action.values() if isinstance(action, dict) else action))
    return action if isinstance(action, int | float) else np.asarray(action).tobytes()


def _generators(function: Any) -> Iterator[tuple[Callable[[], Any], Callable[[Any], Any]]]:
    """How to read and to write the state of each random generator that the function can reach."""
    yield random.getstate, random.setstate
    yield np.random.get_state, np.random.set_state
    if torch := sys.modules.get("torch"):
        yield torch.get_rng_state, torch.set_rng_state
    waiting, seen, names = deque([function]), {id(function): function}, set[str]()
    while waiting and len(seen) < _MOST_OBJECTS:
        item, parts = waiting.popleft(), []
        if isinstance(item, np.random.Generator):
            bits = item.bit_generator
            yield (lambda x=bits: x.state), (lambda state, x=bits: setattr(x, "state", state))  # type: ignore[misc]
        elif isinstance(item, np.random.RandomState) or (torch and type(item) is torch.Generator):
            yield item.get_state, item.set_state
        elif type(item) is random.Random:
            yield item.getstate, item.setstate
        elif isinstance(item, FunctionType):  # of its module, only what it names
            names |= (used := set(_names_in(item.__code__)))
            parts = [item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item)]
            parts += map(item.__globals__.get, used)
        elif isinstance(item, ModuleType):
            parts = [part for name, part in vars(item).items() if name in names]
        else:
            parts = gc.get_referents(item)
        waiting += (new := {id(part): part for part in parts if id(part) not in seen}).values()
        seen |= new


def _names_in(code: Any) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names_in(inner) if hasattr(inner, "co_names") else ()


def _text(state: Any) -> str:
    """In full, since torch abridges a long tensor."""
    return str(state.tolist() if hasattr(state, "tolist") else state)
