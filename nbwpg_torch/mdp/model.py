"""A finite MDP, stored as a list of outcomes so that its size follows its sparsity."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp import checks
from nbwpg_torch.mdp.components import components
from nbwpg_torch.mdp.limits import check_shape

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Outcome = tuple[int, int, int, float, float]  # state, action, next state, probability, reward
_COLUMNS = ("pair", "next_state", "probability", "reward", "duration")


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
    duration: Floats | None = None  # [E] the mean time that an outcome takes; None stands for 1
    is_cost: bool = False  # whether its author speaks of costs; `reward` is then their negative

    def __post_init__(self) -> None:
        """Validate, sort and renormalise, so that an invalid MDP cannot exist."""
        states, actions = checks.names(self.states, "state"), checks.names(self.actions, "action")
        columns = checks.outcomes(states, actions, *(getattr(self, name) for name in _COLUMNS))
        vars(self).update(  # the class is frozen
            zip(_COLUMNS, columns, strict=True),
            states=states,
            actions=actions,
            start=checks.start_distribution(self.start, states),
        )

    @classmethod
    def from_outcomes(
        cls,
        outcomes: Iterable[Outcome],
        start: int | Sequence[float] | Floats = 0,
        states: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
    ) -> MDP:
        """Build from (state, action, next state, probability, reward) rows of indices."""
        table = checks.real_array(list(outcomes), "outcomes").astype(float)
        if table.shape[1:] != (5,):
            raise InputError(
                "Give one or more outcomes, each (state, action, next state, probability, reward)."
            )
        states = None if states is None else checks.names(states, "state")
        actions = None if actions is None else checks.names(actions, "action")
        state, next_state = checks.indices(table[:, [0, 2]], "state", len(states or ()) or None).T
        action = checks.indices(table[:, 1], "action", len(actions or ()) or None)
        n_states = len(states) if states else int(max(state.max(), next_state.max())) + 1
        n_actions = len(actions) if actions else int(action.max()) + 1
        check_shape(n_states, n_actions)
        states = states or checks.names(range(n_states), "state")
        actions = actions or checks.names(range(n_actions), "action")
        first = checks.start_distribution(start, states)
        pair = state * n_actions + action
        return cls(states, actions, pair, next_state, table[:, 3], table[:, 4], first)

    def starting_at(self, name: str) -> MDP:
        """The same model, always starting in the named state."""
        return replace(self, start=checks.start_distribution(str(name), self.states))

    def restricted(self, masks: Flags) -> MDP:
        """With only the actions that `masks` allow, in the first states, wherever any is left."""
        allowed = self.available.copy()
        allowed[: len(masks)] &= masks
        allowed |= self.available & ~allowed.any(-1, keepdims=True)
        if (allowed == self.available).all():
            return self
        kept, columns = allowed.flat[self.pair], {name: getattr(self, name) for name in _COLUMNS}
        return replace(self, **{k: v[kept] for k, v in columns.items() if v is not None})

    @property
    def shape(self) -> tuple[int, int]:
        """(S, A)."""
        return len(self.states), len(self.actions)

    @cached_property
    def offsets(self) -> Integers:
        """[S * A + 1] where each pair's outcomes begin."""
        return np.searchsorted(self.pair, np.arange(len(self.states) * len(self.actions) + 1))

    @cached_property
    def available(self) -> Flags:
        """[S, A] whether the state offers the action."""
        return (np.diff(self.offsets) > 0).reshape(self.shape)

    @cached_property
    def transitions(self) -> sparse.csr_array:
        """[S * A, S] p(s' | s, a)."""
        shape = (self.available.size, len(self.states))
        layout = (part.astype(np.int32) for part in (self.next_state, self.offsets))
        matrix = sparse.csr_array((self.probability.copy(), *layout), shape=shape)
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def expected_reward(self) -> Floats:
        """[S, A] r(s, a)."""
        return self._expected(self.reward)

    @cached_property
    def expected_duration(self) -> Floats:
        """[S, A] tau(s, a), or 1 where the action is not offered."""
        if self.duration is None:
            return np.ones(self.shape)
        return np.where(self.available, self._expected(self.duration), 1.0)

    @cached_property
    def coordinates(self) -> Floats | None:
        """[S, D] the components of states that are named as tuples."""
        found = components(self.states)
        return None if found is None else found.values

    def _expected(self, values: Floats) -> Floats:
        total = np.bincount(self.pair, self.probability * values, self.available.size)
        return total.astype(float).reshape(self.shape)

    def __repr__(self) -> str:
        return f"MDP({len(self.states)} states, {len(self.actions)} actions)"
