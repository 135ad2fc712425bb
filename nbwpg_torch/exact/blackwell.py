"""The discount factor above which discounting picks a Blackwell-optimal policy.

A Blackwell-optimal policy is optimal for every discount close enough to 1. Going down from 1, the
threshold is the first discount at which another action has a positive advantage in some state.
The policy may be optimal again further down, so the search scans before it bisects. It runs over
log rho = log((1 - gamma) / gamma), in which advantages vary on a scale of about 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy import sparse

from nbwpg_torch.exact.chain import DENSE_STATES
from nbwpg_torch.exact.laurent import ROUNDING, Expansion, Term, first_sign
from nbwpg_torch.exact.solver import Solution, policy_iteration, solve
from nbwpg_torch.exact.visits import dense_visits, sparse_visits, without_loops
from nbwpg_torch.mdp.model import MDP, Floats, Integers

TERMS = 8  # actions that tie in this many terms of the Laurent series count as equal
LEAST_RATE, GREATEST_RATE = 1e-15, 1e6  # rho; beyond them gamma is 1 or 0 for any purpose
Excess = Callable[[float], Floats]  # log rho -> advantages, in units of their rounding error


def blackwell_discount(mdp: MDP, solution: Solution | None = None) -> float | None:
    """The threshold, or None if float64 cannot resolve it. Passing `solve(mdp)` saves time."""
    expansion = Expansion(mdp)
    with np.errstate(over="ignore", invalid="ignore"):  # late terms overflow in very slow chains
        policy, values = policy_iteration(expansion, (solution or solve(mdp)).actions, TERMS)
        series = list(expansion.advantages(policy, values))
    worse = mdp.available & (first_sign(series) < 0)
    if not worse.any():
        return 0.0

    def excess(log_rate: float) -> Floats:
        advantage, error = _discounted_advantage(expansion, policy, values[0], math.exp(log_rate))
        return advantage[worse] / (error[worse] + 1e-300)

    safe = _safe_rate([Term(value[worse], error[worse]) for value, error in series], values)
    start = math.log(max(safe, LEAST_RATE))
    if excess(start).max() > 1:
        return None
    step = 0.2 if len(policy) <= DENSE_STATES else 0.7
    bracket = _scan(excess, np.arange(start, math.log(GREATEST_RATE) + step, step))
    if bracket is None:
        return 0.0
    low, high = bracket
    while high - low > 1e-6:
        middle = (low + high) / 2
        low, high = (low, middle) if excess(middle).max() > 1 else (middle, high)
    return 1 / (1 + math.exp(low))


def _safe_rate(series: list[Term], values: list[Term]) -> float:
    """A rho below which the series converge and their first terms, all negative, dominate."""
    with np.errstate(all="ignore"):
        rate = np.fmin(1, np.abs(values[-2].value).max() / np.abs(values[-1].value).max())
        undecided = np.ones(len(series[0].value), dtype=bool)
        leading = []
        for value, error in series:
            leading.append(undecided & (value < -error))
            undecided &= ~leading[-1]
        for first, later in combinations(range(len(series)), 2):
            opposed = leading[first] & (series[later].value > series[later].error)
            ratio = -series[first].value[opposed] / series[later].value[opposed]
            rate = np.fmin(rate, ratio.min(initial=np.inf) ** (1 / (later - first)))
    return float(rate) / 4


def _discounted_advantage(expansion: Expansion, policy: Integers, gain: Term, rate: float) -> Term:
    """[S, A] q_gamma - v_gamma, with the huge g / (1 - gamma) in both cancelled by hand."""
    matrix, leak = expansion.transitions(policy), np.full(len(policy), rate)
    if sparse.issparse(matrix):
        # Near gamma = 1 the solve's error is mostly a constant, which advantages do not see.
        visits = sparse_visits(without_loops(matrix), leak, accuracy=1e-11 + ROUNDING / rate)
    else:
        visits = dense_visits(matrix, leak, try_lu=True)
    reward, error = (part[expansion.states, policy] for part in expansion.reward)
    # rest = gamma v_gamma - g / rho, which solves (rho I + I - P) rest = r - g.
    rest = visits.right(reward - gain.value)
    rest_error = ROUNDING * np.abs(rest) + error + gain.error
    by_gain, by_rest = expansion.drift(gain), expansion.drift(Term(rest, rest_error))
    immediate = expansion.reward.value - (gain.value + rate * rest)[:, None]
    return Term(
        immediate + by_gain.value / rate + by_rest.value,
        expansion.reward.error
        + (ROUNDING * rate * np.abs(rest) + error + gain.error)[:, None]
        + by_gain.error / rate
        + by_rest.error,
    )


def _scan(excess: Excess, grid: Floats, depth: int = 6) -> tuple[float, float] | None:
    """The first interval in which some advantage turns positive."""
    before = previous = excess(grid[0])
    for i in range(1, len(grid)):
        current = excess(grid[i])
        # An advantage that peaks close to zero may cross it between points, so look closer.
        bend = 2 * previous - before - current
        peak = (previous >= np.maximum(before, current)) & (previous < -1) & (bend > -4 * previous)
        if i > 1 and depth and peak.any():
            bracket = _scan(excess, np.linspace(grid[i - 2], grid[i], 9), depth - 1)
            if bracket:
                return bracket
        if current.max() > 1:
            return grid[i - 1], grid[i]
        before, previous = previous, current
    return None
