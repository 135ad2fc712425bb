"""The discount factor above which discounting picks a Blackwell-optimal policy.

A Blackwell-optimal policy is optimal for every discount close enough to 1. Going down from 1, the
threshold is the first discount at which another action has a positive advantage in some state.
The policy may be optimal again further down, so the search scans before it narrows. It runs over
log rho = log((1 - gamma) / gamma), in which advantages vary on a scale of about 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import combinations, count

import numpy as np

from nbwpg_torch.errors import progress
from nbwpg_torch.mdp.exact.chain import DENSE_STATES
from nbwpg_torch.mdp.exact.discounting import discount_of, discounted_advantage
from nbwpg_torch.mdp.exact.laurent import Series, Term, first_sign
from nbwpg_torch.mdp.exact.solver import all_terms, policy_iteration
from nbwpg_torch.mdp.model import Flags, Floats

LEAST_RATE, GREATEST_RATE = 1e-15, 1e6  # rho; beyond them gamma is 1 or 0 for any purpose
_MOST_SUMMED, _TAIL = 7, 1e-5  # terms of a series that stands in for a solve, and what it may omit
Excess = Callable[[float], Floats]  # log rho -> advantages, in units of their rounding error


@np.errstate(over="ignore", invalid="ignore")  # late terms overflow in very slow chains
def blackwell_discount(optimal: Series) -> float | None:
    """The threshold, or None if float64 cannot resolve it. `optimal` is by any criterion."""
    most = all_terms(optimal.expansion.mdp)
    series = policy_iteration(optimal, most)
    small = len(series.policy) <= DENSE_STATES
    advantages = _Advantages(series, 8 if small else 4, most)
    if not advantages.worse.any():
        return 0.0

    @lru_cache(maxsize=4)
    def excess(log_rate: float) -> Floats:
        progress(
            f"Blackwell discount: trying {discount_of(series.expansion, math.exp(log_rate)):.9f}"
        )
        advantage, error = advantages.at(math.exp(log_rate), summed=not small)
        return advantage / (error + 1e-300)

    start = math.log(max(advantages.safe_rate(), LEAST_RATE))
    if excess(start).max() > 1:
        return None
    step = 0.2 if small else 0.7
    bracket = _scan(excess, np.arange(start, math.log(GREATEST_RATE) + step, step))
    return (
        0.0 if bracket is None else discount_of(series.expansion, math.exp(_root(excess, *bracket)))
    )


class _Advantages:
    """Of the actions that are worse than a Blackwell-optimal policy's, as functions of rho."""

    def __init__(self, series: Series, least: int, most: int) -> None:
        self._series, rivals = series, series.expansion.rivals(series.policy)
        terms = [series.advantage(order, rivals) for order in range(least)]
        while len(terms) < most and (rivals & (first_sign(terms) == 0)).any():
            terms.append(series.advantage(len(terms), rivals))
        self.worse: Flags = rivals & (first_sign(terms) < 0)
        self._terms = [Term(value[self.worse], error[self.worse]) for value, error in terms]
        with np.errstate(all="ignore"):
            before, last = (abs(series[len(terms) - n].value).max() for n in (2, 1))
            self._radius = float(np.fmin(1, before / last))  # of convergence, roughly

    def safe_rate(self) -> float:
        """A rho below which the series converge and their first terms, all negative, dominate."""
        terms, rate = self._terms, self._radius
        undecided, leading = np.ones(len(terms[0].value), dtype=bool), []
        for value, error in terms:
            leading.append(undecided & (value < -error))
            undecided &= ~leading[-1]
        for first, later in combinations(range(len(terms)), 2):
            opposed = leading[first] & (terms[later].value > terms[later].error)
            ratio = -terms[first].value[opposed] / terms[later].value[opposed]
            rate = np.fmin(rate, ratio.min(initial=np.inf) ** (1 / (later - first)))
        return float(rate) / 4

    def at(self, rate: float, summed: bool) -> Term:
        """With `summed`, from the series wherever it converges quickly, which needs no solve."""
        series, terms = self._series, self._terms
        if summed and rate < self._radius * _TAIL ** (1 / (_MOST_SUMMED - 2)):
            while (rate / self._radius) ** (len(terms) - 2) > _TAIL:
                terms.append(
                    Term(*(x[self.worse] for x in series.advantage(len(terms), self.worse)))
                )
            # A term within its rounding is a tie, and must not outweigh the next.
            known = [
                (value * (clear := abs(value) > error), error * clear) for value, error in terms
            ]
            return Term(*np.tensordot(rate ** np.arange(len(known)), known, 1))
        found = discounted_advantage(series.expansion, series.policy, series[0], rate, self.worse)
        return Term(found.value[self.worse], found.error[self.worse])


def _root(excess: Excess, low: float, high: float) -> float:
    """Where the first advantage turns positive. Each is smooth, so a secant finds it quickly."""
    for rounds in count():
        below, above = excess(low), excess(high)
        rising = above > 1
        share = ((1 - below[rising]) / (above[rising] - below[rising])).min()
        if min(share, 1 - share, 0.5) * (high - low) < 1e-8 or high - low < 1e-6:
            break
        # A secant can creep up from one side, so it is pushed a little toward the middle.
        share = 0.5 if rounds > 12 else share + (0.5 - share) * min(high - low, 1) / 10
        middle = low + share * (high - low)
        low, high = (low, middle) if excess(middle).max() > 1 else (middle, high)
    return float(low + share * (high - low))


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
