"""The gain and bias of the Markov chain that a trace's own transitions make.

Where observations repeat, this joins the rollouts at their common states. It needs no warm-up, is
exact on a deterministic or periodic chain, and can see past a short time limit.
"""

from typing import Any

import numpy as np

from nbwpg_torch.evaluation.estimators.estimate import Estimate, Pair, jumps_of, stretch_means
from nbwpg_torch.evaluation.estimators.trace import Trace, fingerprints
from nbwpg_torch.mdp.exact.resolvent import RIDGE, Resolvent
from nbwpg_torch.mdp.model import Floats, Integers

_MOST_STATES = 1000
_FAMILIAR = 10  # visits, below which a state's transitions are hardly known
_UNFAMILIAR_SHARE = 0.01  # the most of the long run that may be spent in such states
_FEWEST_DRAWS = 500  # the effective sample size that the long run needs
_FEWEST_STARTS = 30
_MISFIT = 3.0  # the mean squared z-score of the residuals by age; it is 1 for a Markov chain


def number_states(trace: Trace) -> tuple[Integers, Integers] | None:
    """[N] the state of each step and the next, or None if there are too many. The end is last."""
    both = np.concatenate([trace.observation, trace.next_observation[~trace.absorbed]])
    if both.ndim > 1:
        number = np.unique(fingerprints(both), return_inverse=True)[1]
    else:
        number = (np.bincount(both) > 0).cumsum()[both] - 1
    if (states := int(number.max()) + 1) > _MOST_STATES:
        return None
    following = np.full(len(trace.age), states)
    following[~trace.absorbed] = number[len(trace.age) :]
    return number[: len(trace.age)], following


def chain_estimates(trace: Trace, surprises: Pair) -> tuple[Estimate, Estimate, bool] | None:
    """The gain, the bias, and whether the long run pays nothing at all.

    It is None if the trace does not fill a chain, or does not follow one.
    """
    if (numbered := number_states(trace)) is None:
        return None
    state, following = numbered
    chain = _Chain(trace, state, following)
    level = float(np.clip(0.0, trace.reward.min(), trace.reward.max()))  # it would only cost digits
    level *= trace.reward.size / max(trace.duration.sum(), 1e-300) * (not trace.absorbed.any())
    gains, values = chain.solve(trace.reward - level * trace.duration)
    excess = trace.reward - (gains[0, state] + level) * trace.duration
    residual = excess + values[0, following] - values[0, state]
    unit = abs(excess).max() + abs(values[0]).max()
    residual *= abs(residual) > 1e-6 * unit

    stationary, deviation = chain.weightings()
    visits, lasting = chain.visits[0], stationary[:-1].sum()
    recurring = stationary[state] > 1e-9
    if stationary[:-1] @ (visits[:-1] < _FAMILIAR) > _UNFAMILIAR_SHARE * lasting + 1e-9:
        return None
    if chain.guessed @ (stationary + abs(deviation) / (1 + abs(deviation).sum())) > 1e-3:
        return None
    noise, spread = (np.square(part[recurring]).sum() for part in (residual, excess))
    draws = recurring.sum() * spread / noise if noise else np.inf
    if draws < _FEWEST_DRAWS or _misfit(trace, state, residual) > _MISFIT:
        return None
    # A state that was seen once shows no noise, though it may have some.
    uncertain = (residual != 0) | (visits[state] == 1)
    if uncertain[~recurring].any() and len(trace.firsts) < _FEWEST_STARTS:
        return None

    # A step moves the estimates by its residual, times its state's weight for each visit.
    weight, reach = (part / chain.stay[0] / visits.clip(1) for part in (stationary, deviation))
    weight[-1] = reach[-1] = 0.0
    # Through the next term of the Laurent series, a step also moves the level of the values.
    second = chain.solve(-values[0, state] * trace.duration)[1][0]
    later = second[following] - second[state] - values[0, state] * chain.stay[0, state]
    effect = reach[state] * residual + weight[state] * later * (residual != 0)
    jump = max(
        *jumps_of(residual, surprises, abs(reach) @ (visits / visits.sum())), abs(effect).max()
    )
    rounding = 1e-12 * abs(level) + 10 * RIDGE * unit * (1 + abs(deviation).sum())
    gain = (chain.start * gains).sum(1) + level
    return (
        Estimate(
            gain * (abs(gain) > 1e-10 * unit) + 0.0,
            stretch_means(residual * weight[state] * len(state), trace.age),
            jumps_of(residual[recurring], surprises, weight @ (visits / visits.sum())),
            draws=draws,
            slack=1e-9 * unit + 1e-12 * abs(level),
        ),
        Estimate(
            (chain.start * values).sum(1),
            jumps=(jump, jump),
            slack=rounding,
            draws=draws,
        ),
        not trace.reward[recurring].any(),
    )


class _Chain:
    """The chain of all the steps, and that without each group. Arrays are [1 + G, S + 1].

    It runs in continuous time, so that each state holds it for its mean duration.
    """

    def __init__(self, trace: Trace, state: Integers, following: Integers) -> None:
        self._trace, self._state = trace, state
        self._size = size = int(max(state.max(), following[~trace.absorbed].max(initial=0))) + 2
        self.visits = trace.by_group(None, state, size)
        time = trace.by_group(trace.duration, state, size)
        self.stay = np.where(self.visits > 0, time / self.visits.clip(1), 1.0)
        self.stay = self.stay.clip(1e-6 * self.stay.max())
        starts = trace.by_group(None, state[trace.firsts], size, trace.firsts)
        starts[starts.sum(1) == 0] = starts[0]
        self.start = starts / starts.sum(1, keepdims=True)

        seen = np.bincount(state * size + following, minlength=size * size) > 0
        source, target = np.divmod(np.flatnonzero(seen), size)
        counts = trace.by_group(None, seen.cumsum()[state * size + following] - 1, len(source))
        # A rollout that stops in an unfamiliar state makes it look like a trap. So it is taken to
        # go on from there to the commonest state.
        stops = trace.by_group(None, following[trace.lasts], size, trace.lasts)
        stops = np.where(self.visits == 0, 1.0, stops.clip(max=1) * (self.visits < _FAMILIAR))
        stops[:, -1] = 0.0
        leaving = (self.visits + stops).clip(1) * self.stay
        self.guessed = stops[0] / (self.visits[0] + stops[0]).clip(1)
        source = np.append(source, np.arange(size))
        target = np.append(target, np.full(size, self.visits[0].argmax()))
        flow = np.hstack([counts, stops]) / leaving[:, source]
        self._tick = self.stay[0] @ self.visits[0] / len(state)  # the ridge suits rates near 1
        first = size * np.arange(len(flow))[:, None]
        edges = (first + source).ravel(), (first + target).ravel(), self._tick * flow.ravel()
        self._resolvent = Resolvent(*edges, (len(flow), size))

    def solve(self, reward: Floats) -> tuple[Floats, Floats]:
        """The gain and the bias in each state, for `reward` [N]."""
        rate = (
            self._trace.by_group(reward, self._state, self._size) / self.visits.clip(1) / self.stay
        )
        unit = self._limit(np.ones_like(rate))  # it is 1 but for rounding, which then cancels
        gains = self._limit(rate) / unit
        values = self._tick * self._resolvent.solve(rate - gains)
        values -= self._limit(values) / unit
        values += RIDGE * self._resolvent.solve(values)  # this takes out the ridge's own discount
        return gains, values - self._limit(values) / unit

    def weightings(self) -> tuple[Floats, Floats]:
        """[S + 1] the shares of time in the long run, and the time in excess of them."""
        stationary = self._limit(self.start, transposed=True)
        stationary /= stationary.sum(1, keepdims=True)
        deviation = self._resolvent.solve(self.start - stationary, transposed=True)[0]
        return stationary[0], self._tick * (deviation - deviation.sum() * stationary[0])

    def _limit(self, values: Floats, transposed: bool = False) -> Floats:
        for _ in range(3):  # each round leaves a further factor of RIDGE of what is transient
            values = RIDGE * self._resolvent.solve(values, transposed)
        return values


def _misfit(trace: Trace, state: Integers, residual: Floats) -> Any:
    """How far the residuals depend on the time since the reset, as a hidden season makes them."""
    ages = np.arange(trace.lengths.max())
    band = (np.log2(ages + 1).astype(int) // 2 + 8 * ages // len(ages))[trace.age]
    squares = np.square(residual)
    usual = (np.bincount(state, squares) / np.bincount(state).clip(1))[state]
    variance = np.maximum(np.bincount(band, squares), np.bincount(band, usual))
    scores = np.square(np.bincount(band, residual))[variance > 0] / variance[variance > 0]
    return scores.sum() / max(len(scores), 8)
