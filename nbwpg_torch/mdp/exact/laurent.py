"""The Laurent series of a deterministic policy's value and advantages (Puterman, chapter 10).

With the interest rate rho = (1 - gamma) / gamma,

    gamma v_gamma = g / rho + v_b + rho v_1 + rho^2 v_2 + ...,        v_(n+1) = -H v_n.

Optimality turns on exact ties, so each term carries a bound on its rounding error, and a
difference within the bound is a tie. The bounds are per state, as values can span many orders of
magnitude, and they follow the unit of the reward.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nbwpg_torch.mdp.exact.chain import DENSE_STATES, Chains
from nbwpg_torch.mdp.model import MDP, Flags, Floats, Integers
from nbwpg_torch.mdp.time import uniformised

ROUNDING = 1e-13  # relative error allowed to the arithmetic
REPRESENTATION = 2e-15  # and to an expected reward as it is stored
_CLEAR = 100  # times its error


class Term(NamedTuple):
    """Numbers, and how far rounding may have moved each."""

    value: Floats
    error: Floats


class Expansion:
    """Expands the policies of one MDP. A policy is [S] action indices, and a step is one tick."""

    def __init__(self, mdp: MDP) -> None:
        self.timed = mdp.duration is not None
        self.mdp, self.tick = mdp, _ = uniformised(mdp)
        states = len(mdp.states)
        self.states = np.arange(states)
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

    def rivals(self, policy: Integers) -> Flags:
        """[S, A] the actions that differ from the policy's own. A copy would tie in every term."""
        return self.mdp.available & (self._digests != self._digests[self.states, policy][:, None])

    def with_drift(self, rest: Term, term: Term, among: Flags) -> Term:
        """[S, A] `rest` plus E v(s') - v(s), for the pairs `among`.

        A matrix product settles most signs. The others are summed outcome by outcome, so that a
        rare move is not rounded away.
        """
        mdp, (value, error) = self.mdp, term
        total = Term(*(part + np.zeros(mdp.shape) for part in rest))
        if (value == value[0]).all():
            return total
        if sparse.issparse(self.table):
            bound = error + REPRESENTATION * np.abs(value)
            change = (self.table @ value).reshape(mdp.shape) - value[:, None]
            bound = (self.table @ bound).reshape(mdp.shape) + bound[:, None]
            clear = np.abs(total.value + change) > _CLEAR * (total.error + bound)
            total = Term(total.value + clear * change, total.error + clear * bound)
            among = among & ~clear
        rows = np.flatnonzero(among.ravel()[mdp.pair])
        pair, target = mdp.pair[rows], mdp.next_state[rows]
        change = value[target] - value[source := pair // len(mdp.actions)]
        bound = (error[target] + error[source]) * (change != 0)
        for whole, part in zip(total, (change, bound), strict=True):
            whole += np.bincount(pair, mdp.probability[rows] * part, whole.size).reshape(mdp.shape)
        return total

    @cached_property
    def _digests(self) -> NDArray[np.uint64]:
        """[S, A] a hash of the bits of each pair's reward and transitions."""
        table = self.mdp.transitions
        each = _mixed(table.data.view(np.uint64) ^ _mixed(table.indices.astype(np.uint64)))
        sums = np.diff(np.append(np.uint64(0), each.cumsum())[table.indptr])
        return sums.reshape(self.mdp.shape) + self.reward.value.view(np.uint64)


class Series:
    """g, v_b, v_1, ... of one policy, each [S] and found when first read. g is less the shift."""

    def __init__(self, expansion: Expansion, policy: Integers) -> None:
        self.expansion, self.policy = expansion, policy
        matrix = expansion.transitions(policy)
        self._chain = Chains([matrix] if sparse.issparse(matrix) else matrix[None], try_lu=True)
        reward, error = (part[expansion.states, policy][None] for part in expansion.reward)
        gain, gain_error = self._chain.limit(reward), self._chain.limit(error).max()
        self._terms = [Term(gain[0], np.full(len(policy), gain_error))]
        # A state that pays exactly the gain adds no error, however long the chain stays there.
        self._last = Term(-reward, (error + gain_error) * (reward != gain))

    def __getitem__(self, order: int) -> Term:
        while len(self._terms) <= order:
            value, error = self._last
            self._last = Term(-self._chain.deviation(value), self._chain.deviation_error(error))
            self._terms.append(Term(self._last.value[0], self._last.error[0]))
        return self._terms[order]

    def advantage(self, order: int, among: Flags) -> Term:
        """[S, A] P g - g, then q_b - v_b, then q_1 - v_1, and so on, for the pairs `among`."""
        value, error = (part[:, None] * (order > 0) for part in self[max(order - 1, 0)])
        reward = self.expansion.reward
        rest = (
            Term(reward.value - value, reward.error + error) if order == 1 else Term(-value, error)
        )
        return self.expansion.with_drift(rest, self[order], among)


def _mixed(bits: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """SplitMix64's finaliser."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def first_sign(terms: list[Term]) -> NDArray[np.int8]:
    """The sign of a series for a small rho: that of its first term beyond rounding, or 0."""
    sign = np.zeros(terms[0].value.shape, dtype=np.int8)
    for value, error in reversed(terms):
        sign[value > error], sign[value < -error] = 1, -1
    return sign
