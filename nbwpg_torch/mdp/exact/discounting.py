"""The policy that a discount factor picks.

The discount gamma enters as the interest rate rho = (1 - gamma) / gamma. Where steps take time it
is for each unit of time, and rho = -log(gamma) for each unit.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from nbwpg_torch.errors import InputError, progress
from nbwpg_torch.mdp.exact import krylov
from nbwpg_torch.mdp.exact.guess import row_max
from nbwpg_torch.mdp.exact.laurent import ROUNDING, Expansion, Series, Term
from nbwpg_torch.mdp.exact.solver import MARGIN, Solution, solution_of
from nbwpg_torch.mdp.exact.visits import dense_visits, sparse_visits, without_loops
from nbwpg_torch.mdp.model import Flags, Integers

_MYOPIC = 1e15  # the rate that stands for a discount of 0


def discounted_solution(optimal: Series, discount: float) -> Solution:
    """That discount's optimal policy, with its true gain and bias.

    Where the discount cannot tell actions apart, it gets the benefit of the doubt: `optimal`'s.
    """
    expansion, policy, seen = optimal.expansion, optimal.policy, set()
    rate = rate_of(expansion, discount)
    reference = Term(np.full(len(policy), optimal[0].value.max()), np.zeros(len(policy)))
    while (key := hash(policy.tobytes())) not in seen:
        seen.add(key)
        progress(f"discount {discount:g}: round {len(seen)}")
        rivals = expansion.rivals(policy)
        advantage, error = discounted_advantage(expansion, policy, reference, rate, rivals)
        lead = np.where(rivals & (advantage > MARGIN * error), advantage, 0)
        policy = np.where(row_max(lead) > 0, lead.argmax(1), policy)
    return solution_of(optimal if len(seen) == 1 else Series(expansion, policy))


def check_discount(discount: float) -> None:
    if not 0 <= discount < 1:
        raise InputError("--discount must be at least 0 and below 1.")


def rate_of(expansion: Expansion, discount: float) -> float:
    """rho for each tick."""
    if discount * _MYOPIC < 1:
        return _MYOPIC
    return -math.log(discount) * expansion.tick if expansion.timed else (1 - discount) / discount


def discount_of(expansion: Expansion, rate: float) -> float:
    return math.exp(-rate / expansion.tick) if expansion.timed else 1 / (1 + rate)


def discounted_advantage(
    expansion: Expansion, policy: Integers, gain: Term, rate: float, among: Flags
) -> Term:
    """[S, A] q_gamma - v_gamma, with the huge g / (1 - gamma) in both cancelled by hand.

    `gain` is the policy's own, or any constant.
    """
    matrix, leak = expansion.transitions(policy), np.full(len(policy), rate)
    if sparse.issparse(matrix):
        # Near gamma = 1 the solve's error is mostly a constant, which advantages do not see.
        moves = without_loops(matrix)
        visits = sparse_visits(moves, leak, krylov.fills_in(moves), 1e-11 + ROUNDING / rate)
    else:
        visits = dense_visits(matrix, leak, try_lu=True)
    reward, error = (part[expansion.states, policy] for part in expansion.reward)
    # rest = gamma v_gamma - g / rho, which solves (rho I + I - P) rest = r - g.
    rest = visits.right(reward - gain.value)
    immediate = Term(
        expansion.reward.value - (gain.value + rate * rest)[:, None],
        expansion.reward.error + (ROUNDING * rate * np.abs(rest) + error + gain.error)[:, None],
    )
    by_gain = expansion.with_drift(Term(*np.zeros((2, 1))), gain, among)
    immediate = Term(*(now + later / rate for now, later in zip(immediate, by_gain, strict=True)))
    rest_error = ROUNDING * np.abs(rest) + error + gain.error
    return expansion.with_drift(immediate, Term(rest, rest_error), among)
