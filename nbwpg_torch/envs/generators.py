"""Environments that draw from `random` or `numpy.random`, which the whole process shares."""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np
from numpy.random import mtrand

# How to read each generator, how to replace it, and how to make one from a seed.
_SHARED: dict[str, tuple[Callable[[], Any], Callable[[Any], Any], Callable[[int], Any]]] = {
    "random": (random.getstate, random.setstate, lambda seed: random.Random(seed).getstate()),
    "numpy": (mtrand.get_bit_generator, mtrand.set_bit_generator, np.random.MT19937),
}


class OwnGenerators(gymnasium.Wrapper):
    """Gives one copy its own state of the generators that are `named`, which its seed then sets."""

    def __init__(self, env: gymnasium.Env, named: Sequence[str]) -> None:
        super().__init__(env)
        self._shared, self._seeds = [_SHARED[name] for name in named], np.random.default_rng()
        self.states: list[Any] = []

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._seeds = self._seeds if seed is None else np.random.default_rng([seed, 1])
        self._seed()
        start = self._call(self.env.reset, seed=seed, options=options)
        self._seed()  # again, since many models begin with random.seed(42) or random.seed(None)
        return start

    def step(self, action: Any) -> Any:
        return self._call(self.env.step, action)

    def _seed(self) -> None:
        self.states = [make(int(self._seeds.integers(2**63))) for *_, make in self._shared]

    def _call(self, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        others = self._swap(self.states)
        try:
            return method(*arguments, **keywords)
        finally:
            self.states = self._swap(others)

    def _swap(self, states: list[Any]) -> list[Any]:
        before = [read() for read, *_ in self._shared]
        for (_, write, _), state in zip(self._shared, states, strict=True):
            write(state)
        return before


@contextmanager
def seeded_generators(seed: int) -> Iterator[Callable[[], tuple[str, ...]]]:
    """Seed them, and put them back afterwards. It gives a way to name those that have been used."""
    before = random.getstate(), np.random.get_state(legacy=False)
    random.seed(seed)
    np.random.seed(seed)
    seeded = _marks()
    try:
        yield lambda: tuple(name for name, mark in _marks().items() if mark != seeded[name])
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])


def _marks() -> dict[str, Any]:
    return {"random": random.getstate(), "numpy": mark_of(mtrand.get_bit_generator())}


def mark_of(state: Any) -> Any:
    """A value that changes whenever a generator draws."""
    return str(state.state) if isinstance(state, np.random.BitGenerator) else state
