"""A policy that is bias-optimal in every state, for any finite MDP.

Policy iteration compares actions by gain, then by q_b, then by q_1. A policy that none of the
three can improve has the best gain and, subject to that, the best bias (Veinott 1966; Puterman,
chapters 9 and 10). Multichain and periodic models need nothing more.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from nbwpg_torch.errors import InputError, progress
from nbwpg_torch.mdp.exact.guess import first_guess, row_max
from nbwpg_torch.mdp.exact.laurent import Expansion, Series, Term, first_sign
from nbwpg_torch.mdp.model import MDP, Flags, Integers
from nbwpg_torch.mdp.names import name_of

# A switch must gain several times what a tie may lose, or gaps of about that size would flip-flop.
MARGIN = 16
Criterion = Literal["gain", "bias", "blackwell"]
_MOST_TERMS = 24  # later ones are lost in the rounding of those before


@dataclass(frozen=True, eq=False)
class Solution:
    """An optimal policy, with its gain and bias from the start."""

    gain: float
    bias: float
    policy: dict[str, str]  # state name to action name
    actions: Integers  # [S] the same, as indices


def solve(mdp: MDP, criterion: Criterion = "bias") -> Solution:
    """The best gain in every state and, among the policies that earn it, the best bias.

    The `criterion` "gain" stops at the first of those. "blackwell" breaks the ties in bias too, and
    gives a policy that is optimal for every discount close enough to 1.
    """
    return solution_of(optimal_series(mdp, criterion))


def optimal_series(mdp: MDP, criterion: Criterion = "bias") -> Series:
    terms = {"gain": 2, "bias": 3, "blackwell": all_terms(mdp)}
    if criterion not in terms:
        raise InputError(f"The criterion must be one of {', '.join(terms)}, not {criterion!r}.")
    expansion = Expansion(mdp)
    return policy_iteration(Series(expansion, first_guess(expansion)), terms[criterion])


def all_terms(mdp: MDP) -> int:
    """Actions that tie in this many terms tie in all (Miller and Veinott 1969)."""
    return min(len(mdp.states) + 2, _MOST_TERMS)


def solution_of(series: Series) -> Solution:
    expansion, mdp = series.expansion, series.expansion.mdp
    return Solution(
        (float(mdp.start @ series[0].value) + expansion.shift) / expansion.tick,
        float(mdp.start @ series[1].value),
        _ByName(zip(mdp.states, map(mdp.actions.__getitem__, series.policy.tolist()), strict=True)),
        series.policy,
    )


class _ByName(dict[str, str]):
    """A state may also be looked up as itself, such as the tuple that from_function met."""

    def __missing__(self, state: Any) -> str:
        if isinstance(state, str):
            raise KeyError(state)
        return self[name_of(state)]


@np.errstate(over="ignore", invalid="ignore")  # a term that overflows decides nothing
def policy_iteration(series: Series, terms: int) -> Series:
    """Improve a policy on the first `terms` of g, v_b, v_1, ..."""
    seen: set[int] = set()
    rounds, next_leap = 0, 3
    while True:
        if (key := hash(series.policy.tobytes())) in seen:
            # Only a gap at the edge of rounding can cause a cycle: a later term profits from
            # calling it a tie, and an earlier term objects. The earlier one has priority.
            terms -= 1
            seen.clear()
        seen.add(key)
        progress(f"exact round {rounds + 1}")
        improved = _improve(series, terms)
        changed = improved != series.policy
        if not changed.any():
            return series
        series, rounds = Series(series.expansion, improved), rounds + 1
        # Leaps grow rarer, so plain rounds, which are sure to end, always get their turn.
        if rounds == next_leap:
            series, next_leap = _leap(series, changed), 2 * next_leap
            seen.clear()


def _improve(series: Series, terms: int) -> Integers:
    """Switch on the first term in which some action is better, among those tied so far."""
    improved, tied = series.policy.copy(), series.expansion.rivals(series.policy)
    for order in range(terms):
        if not tied.any() or (order > 2 and (improved != series.policy).any()):
            break  # each term costs a solve
        advantage, error = series.advantage(order, tied)
        lead = np.where(tied & (advantage > MARGIN * error), advantage, 0)
        switching = row_max(lead) > 0
        improved[switching] = lead[switching].argmax(1)
        tied &= (advantage >= -error) & ~switching[:, None]
    return improved


def _leap(series: Series, changed: Flags) -> Series:
    """Try heading for the best state that has just improved, or for any that is worth more.

    A round of policy iteration carries news only one step, so a corridor would take S rounds.
    A leap carries it the whole way.
    """
    expansion, policy = series.expansion, series.policy
    ranking = np.lexsort([series[order].value for order in (2, 1, 0)])
    targets = ranking[np.flatnonzero(changed[ranking])[-1] :]
    rival = Series(expansion, _steer(expansion.mdp, policy, targets))
    # Following, in each state, the policy that is worth more there is no worse than either.
    pairs = ((series[order], rival[order]) for order in range(3))
    lead = [Term(new.value - old.value, new.error + old.error) for old, new in pairs]
    return Series(expansion, np.where(first_sign(lead) > 0, rival.policy, policy))


def _steer(mdp: MDP, policy: Integers, targets: Integers) -> Integers:
    """Outside `targets`, take the action that ends nearest to them on average."""
    from scipy.sparse.csgraph import dijkstra

    size = len(policy)
    edges = mdp.next_state.astype(np.int32), (mdp.pair // len(mdp.actions)).astype(np.int32)
    backwards = sparse.csr_array((mdp.probability, edges), shape=(size, size))
    distance = dijkstra(backwards, indices=targets, unweighted=True, min_only=True)
    expected = (mdp.transitions @ np.minimum(distance, size)).reshape(mdp.shape)
    closest = np.where(mdp.available, expected, np.inf).argmin(1)
    return np.where((distance == 0) | np.isinf(distance), policy, closest)
