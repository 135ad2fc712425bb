"""A policy that is bias-optimal in every state, for any finite MDP.

Policy iteration compares actions by gain, then by q_b, then by q_1. A policy that none of the
three can improve has the best gain and, subject to that, the best bias (Veinott 1966; Puterman,
chapters 9 and 10). Multichain and periodic models need nothing more.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nbwpg_torch.exact.laurent import Expansion, Term, first_sign
from nbwpg_torch.mdp.model import MDP, Floats, Integers

# A switch must gain several times what a tie may lose, or gaps of about that size would flip-flop.
MARGIN = 16


@dataclass(frozen=True, eq=False)
class Solution:
    """A bias-optimal policy, with its gain and bias from the start."""

    gain: float
    bias: float
    policy: dict[str, str]  # state name to action name
    actions: Integers  # [S] the same, as indices


def solve(mdp: MDP) -> Solution:
    """The best gain in every state and, among the policies that earn it, the best bias."""
    expansion = Expansion(mdp)
    actions, (gain, bias, _) = policy_iteration(expansion, _first_guess(expansion), terms=3)
    return Solution(
        float(mdp.start @ gain.value) + expansion.shift,
        float(mdp.start @ bias.value),
        dict(zip(mdp.states, (mdp.actions[a] for a in actions.tolist()), strict=True)),
        actions,
    )


@np.errstate(over="ignore", invalid="ignore")  # a term that overflows decides nothing
def policy_iteration(
    expansion: Expansion, policy: Integers, terms: int
) -> tuple[Integers, list[Term]]:
    """Improve `policy` on the first `terms` of g, v_b, v_1, ..., and return it with them."""
    seen: set[int] = set()
    trusted = terms
    rounds, next_leap = 0, 3
    while True:
        values = expansion.values(policy, terms)
        if hash(policy.tobytes()) in seen:
            # Only a gap at the edge of rounding can cause a cycle: a later term profits from
            # calling it a tie, and an earlier term objects. The earlier one has priority.
            trusted -= 1
            seen.clear()
        seen.add(hash(policy.tobytes()))
        improved = _improve(expansion, policy, values[:trusted])
        changed = improved != policy
        if not changed.any():
            return policy, values
        policy, rounds = improved, rounds + 1
        # Leaps grow rarer, so plain rounds, which are sure to end, always get their turn.
        if rounds == next_leap:
            policy, next_leap = _leap(expansion, policy, changed), 2 * next_leap
            seen.clear()


def _first_guess(expansion: Expansion, sweeps: int = 40) -> Integers:
    """Value iteration: all these sweeps cost about one exact evaluation, and they save several."""
    mdp = expansion.mdp
    reward = np.where(mdp.available, expansion.reward.value, -np.inf)
    q = reward
    for _ in range(sweeps):
        q = reward + (expansion.table @ _best(q)).reshape(q.shape)
    return q.argmax(1)


def _best(q: Floats) -> Floats:
    """[S] q.max(1), which NumPy is slow at when there are few actions."""
    return reduce(np.maximum, q.T) if q.shape[1] < 16 else q.max(1)


def _improve(expansion: Expansion, policy: Integers, values: list[Term]) -> Integers:
    """Switch on the first term in which some action is better, among those tied so far."""
    improved = policy.copy()
    tied = expansion.mdp.available.copy()
    for advantage, error in expansion.advantages(policy, values):
        lead = np.where(tied & (advantage > MARGIN * error), advantage, 0)
        switching = _best(lead) > 0
        improved[switching] = lead[switching].argmax(1)
        tied &= (advantage >= -error) & ~switching[:, None]
    return improved


def _leap(expansion: Expansion, policy: Integers, changed: NDArray[np.bool_]) -> Integers:
    """Try heading for the best state that has just improved, or for any that is worth more.

    A round of policy iteration carries news only one step, so a corridor would take S rounds.
    A leap carries it the whole way.
    """
    values = expansion.values(policy, 3)
    ranking = np.lexsort([term.value for term in reversed(values)])
    rival = _steer(expansion.mdp, policy, ranking[np.flatnonzero(changed[ranking])[-1] :])
    # Following, in each state, the policy that is worth more there is no worse than either.
    pairs = zip(values, expansion.values(rival, 3), strict=True)
    lead = [Term(new.value - old.value, new.error + old.error) for old, new in pairs]
    return np.where(first_sign(lead) > 0, rival, policy)


def _steer(mdp: MDP, policy: Integers, targets: Integers) -> Integers:
    """Outside `targets`, take the action that ends nearest to them on average."""
    from scipy.sparse.csgraph import dijkstra

    size = len(policy)
    edges = mdp.next_state, mdp.pair // len(mdp.actions)
    backwards = sparse.csr_array((mdp.probability, edges), shape=(size, size))
    distance = dijkstra(backwards, indices=targets, unweighted=True, min_only=True)
    expected = (mdp.transitions @ np.minimum(distance, size)).reshape(mdp.shape)
    closest = np.where(mdp.available, expected, np.inf).argmin(1)
    return np.where((distance == 0) | np.isinf(distance), policy, closest)
