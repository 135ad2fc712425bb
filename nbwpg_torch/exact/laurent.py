"""The Laurent series of a deterministic policy's value and advantages (Puterman, chapter 10).

With the interest rate rho = (1 - gamma) / gamma,

    gamma v_gamma = g / rho + v_b + rho v_1 + rho^2 v_2 + ...,        v_(n+1) = -H v_n.

Optimality turns on exact ties, so each term carries a bound on its rounding error, and a
difference within the bound is a tie. The bounds are per state, as values can span many orders of
magnitude, and they follow the unit of the reward.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nbwpg_torch.exact.chain import DENSE_STATES, Chains
from nbwpg_torch.mdp.model import MDP, Floats, Integers

ROUNDING = 1e-13  # relative error allowed to the arithmetic
REPRESENTATION = 2e-15  # and to an expected reward as it is stored


class Term(NamedTuple):
    """Numbers, and how far rounding may have moved each."""

    value: Floats
    error: Floats


class Expansion:
    """Expands the policies of one MDP. A policy is [S] action indices."""

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp
        states, actions = mdp.shape
        self.states = np.arange(states)
        self._source = mdp.pair // actions  # [E]
        # [S * A, S] p(s' | s, a), sparse if the MDP is large
        self.table = mdp.transitions.toarray() if states <= DENSE_STATES else mdp.transitions
        # A constant in every reward changes no choice, and would only cost digits.
        offered = mdp.expected_reward[mdp.available]
        self.shift = float(np.clip(0, offered.min(), offered.max()))
        reward = mdp.expected_reward - self.shift
        error = ROUNDING * np.abs(reward) + REPRESENTATION * np.abs(mdp.expected_reward)
        self.reward = Term(reward, error)  # [S, A]

    def transitions(self, policy: Integers) -> Floats | sparse.csr_array:
        """[S, S] P, sparse if the MDP is large."""
        return self.table[self.states * len(self.mdp.actions) + policy]

    def values(self, policy: Integers, count: int) -> list[Term]:
        """The first `count` of g, v_b, v_1, ..., each [S]. The gain is less `shift`."""
        matrix = self.transitions(policy)
        chain = Chains([matrix] if sparse.issparse(matrix) else matrix[None], try_lu=True)
        reward, error = (part[self.states, policy][None] for part in self.reward)
        gain = chain.limit(reward)
        terms = [Term(gain[0], np.full(len(policy), chain.limit(error).max()))]
        # A state that pays exactly the gain adds no error, however long the chain stays there.
        value, error = -reward, (error + terms[0].error) * (reward != gain)
        while len(terms) < count:
            value, error = -chain.deviation(value), chain.deviation_error(error)
            terms.append(Term(value[0], error[0]))
        return terms

    def drift(self, term: Term) -> Term:
        """[S, A] E v(s') - v(s), outcome by outcome so that a rare move is not rounded away."""
        mdp = self.mdp
        change = term.value[mdp.next_state] - term.value[self._source]
        error = (term.error[mdp.next_state] + term.error[self._source]) * (change != 0)

        def expected(x: Floats) -> Floats:
            total = np.bincount(mdp.pair, mdp.probability * x, mdp.available.size)
            return np.asarray(total, dtype=float).reshape(mdp.shape)

        return Term(expected(change), expected(error))

    def advantages(self, policy: Integers, values: list[Term]) -> Iterator[Term]:
        """[S, A] for each term: P g - g, then q_b - v_b, then q_1 - v_1, and so on."""
        for order, term in enumerate(values):
            advantage, error = self.drift(term)
            if order >= 1:
                advantage -= values[order - 1].value[:, None]
                error += values[order - 1].error[:, None]
            if order == 1:
                advantage += self.reward.value
                error += self.reward.error
            advantage[self.states, policy] = error[self.states, policy] = 0
            yield Term(advantage, error)


def first_sign(terms: list[Term]) -> NDArray[np.int8]:
    """The sign of a series for a small rho: that of its first term beyond rounding, or 0."""
    sign = np.zeros(terms[0].value.shape, dtype=np.int8)
    for value, error in reversed(terms):
        sign[value > error], sign[value < -error] = 1, -1
    return sign
