"""A finite MDP, stored as a list of outcomes so that its size follows its sparsity."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Outcome = tuple[int, int, int, float, float]  # state, action, next state, probability, reward


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """S states, A action names and E outcomes. A state offers the actions it has outcomes for."""

    states: tuple[str, ...]
    actions: tuple[str, ...]
    pair: Integers  # [E] state * A + action, ascending
    next_state: Integers  # [E]
    probability: Floats  # [E] positive, summing to 1 within a pair
    reward: Floats  # [E]
    start: Floats  # [S] the distribution of the first state

    @classmethod
    def from_outcomes(
        cls,
        outcomes: Iterable[Outcome],
        start: int | Sequence[float] | Floats = 0,
        states: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
    ) -> MDP:
        """Build from (state, action, next state, probability, reward) rows of indices."""
        table = np.array(list(outcomes), dtype=float)
        table = table[table[:, 3] > 0]
        state, action, next_state = table[:, :3].astype(np.int64).T
        states = states or [str(s) for s in range(state.max() + 1)]
        actions = actions or [str(a) for a in range(action.max() + 1)]
        pair = state * len(actions) + action
        order = np.argsort(pair, kind="stable")
        first = np.arange(len(states)) == start if isinstance(start, int) else start
        return cls(
            tuple(states),
            tuple(actions),
            pair[order],
            next_state[order],
            table[order, 3],
            table[order, 4],
            np.asarray(first, dtype=float),
        )

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return len(self.states), len(self.actions)

    @cached_property
    def offsets(self) -> Integers:
        """[S * A + 1] where each pair's outcomes begin."""
        return np.searchsorted(self.pair, np.arange(len(self.states) * len(self.actions) + 1))

    @cached_property
    def available(self) -> NDArray[np.bool_]:
        """[S, A] whether the state offers the action."""
        return (np.diff(self.offsets) > 0).reshape(self.shape)

    @cached_property
    def transitions(self) -> sparse.csr_array:
        """[S * A, S] p(s' | s, a)."""
        shape = (self.available.size, len(self.states))
        return sparse.csr_array((self.probability, (self.pair, self.next_state)), shape=shape)

    @cached_property
    def expected_reward(self) -> Floats:
        """[S, A] r(s, a)."""
        total = np.bincount(self.pair, self.probability * self.reward, self.available.size)
        return total.astype(float).reshape(self.shape)

    def __repr__(self) -> str:
        return f"MDP({len(self.states)} states, {len(self.actions)} actions)"
