"""Whether the rollouts of a trace reached a steady state, when they did, and if not, why not."""

from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from nbwpg_torch.evaluation.estimators import diagnostics
from nbwpg_torch.evaluation.estimators.diagnostics import SIGNIFICANT
from nbwpg_torch.evaluation.estimators.trace import FEWEST_GROUPS, Trace
from nbwpg_torch.mdp.model import Flags, Floats, Integers

_R_HAT, _FEWEST_DRAWS = 1.05, 150
_SHORTEST = 8  # steps, below which a rollout is too short for the diagnostics
_MANY_ROLLOUTS = 32  # so many show a drift even if each is too short to mix by itself
_TIMES_OVER = 25  # a rollout has mixed by itself if it is this many correlation times long
_NEGLIGIBLE = 0.05  # of the way from the start to the late level
_MOST_INPUTS, _MOST_ROWS = 6, 20_000
_MANY_CYCLES = 4  # so many in a rollout average out, as any other correlation does
_SHORTEST_CYCLE = 100  # steps; in a shorter episode, rewards may come full circle by chance


class Doubt(StrEnum):
    """Why a figure has not settled."""

    UNMEASURED = "unmeasured"  # there were no fresh steps
    FEW_STEPS = "few-steps"
    SLOW = "slow"  # the chain wanders for as long as the rollouts last
    GROWING = "growing"  # an input rises through every rollout
    DRIFTING = "drifting"  # rewards change with the time since the reset
    TIME_LIMIT = "time-limit"  # the environment ends its episodes before they mix
    LONG_EPISODES = "long-episodes"  # episodes end, but too many outlast the rollouts
    PART_OF_SERIES = "part-of-series"  # only the start of a recorded series was played


class Settling:
    """Looks at the longest rollouts that were not absorbed, as M series of one length."""

    def __init__(self, trace: Trace, numbers: Any, shared_warm: int = 0) -> None:
        """`numbers` turns N observations into [N, D] inputs. See `Budget` for `shared_warm`."""
        self._shared_warm = shared_warm
        lengths = trace.lengths * ~trace.absorbed[trace.lasts]
        self.length = int(lengths[lengths >= 0.75 * lengths.max()].min())
        self.firsts = trace.firsts[lengths >= self.length]
        rows = self.firsts[:, None] + np.arange(self.length)
        late = rows[:, self.length // 2 :]
        rate = trace.reward[late].sum() / max(trace.duration[late].sum(), 1e-300)
        self._excess = (trace.reward - rate * trace.duration)[rows]
        self._excess *= abs(self._excess) > 1e-12 * abs(trace.reward[rows])
        self._inputs = numbers(trace.observation[rows.ravel()]).reshape(*rows.shape, -1)
        self._finals = numbers(trace.next_observation[rows[:, -1]])

    @cached_property
    def time(self) -> float:
        """The longest correlation time, of the rewards or of any input that bears on them."""
        if self.length < _SHORTEST:
            return 1.0
        late = (series[:, self.length // 4 :] for series in self._series.values())
        return max(1.0, *map(diagnostics.correlation_time, late))

    @cached_property
    def warm(self) -> int:
        """The steps that belong to the start, and are left out of the gain."""
        seen = max(diagnostics.warm_up(series, self.time) for series in self._series.values())
        needed = max(seen, self.time, 2)
        warm = self._shared_warm if self._shared_warm >= needed else 2 * needed
        return int(min(warm, (self.length + 1) // 2))

    @cached_property
    def drift(self) -> float:
        """How far the mean reward of a step still moves late in the rollouts, beyond its noise."""
        return self._drift(self._excess)

    @cached_property
    def unsteady(self) -> list[int]:
        """The inputs that have not settled. The rewards count as input -1."""
        return [k for k, series in self._series.items() if not self._is_steady(series)]

    def doubt(self, cut: bool) -> tuple[Doubt | None, int | None]:
        """The cause and the input that shows it. `cut` tells if a time limit ended the rollouts."""
        if cut:  # on a calendar, a long warm-up may as well be a season
            seasonal = self._calendar.size and self.warm > self.length / 8
            return Doubt.TIME_LIMIT if self.unsteady or seasonal else None, None
        if self._calendar.size and len(self.firsts) > 1:
            return Doubt.DRIFTING, None
        # A state that grows while the rewards improve is only on its way, and is not unstable.
        first, *_, last = _quarters(self._excess).mean(0)
        for k in self.unsteady if last < first else ():
            levels = abs(_quarters(self._series[k]).mean(0) - self._series[k][:, 0].mean())
            if k >= 0 and (np.diff(levels) > 0).all() and self._drift(self._series[k], whole=True):
                return Doubt.GROWING, k
        if not self.unsteady:
            return None, None
        drifts = self._calendar.size or any(self._drift(self._series[k]) for k in self.unsteady)
        return Doubt.DRIFTING if drifts else Doubt.SLOW, None

    def is_cycle(self) -> bool:
        """Whether each rollout is one whole season, or one whole series, and not a start."""
        if self._calendar.size and (
            self._comes_round or not (self._counts_one_way() or self.clock() is not None)
        ):
            return True
        if self.length < _SHORTEST_CYCLE or (-1 not in self.unsteady and not self._calendar.size):
            return False
        # With no calendar to go by, the rewards must share a course that ends where it began.
        levels = np.transpose([part.mean(1) for part in np.array_split(self._excess, 16, axis=1)])
        course = levels.mean(0)
        shared = (
            course.var() > 3 * levels.var(0, ddof=1).mean()
            if len(levels) > 1
            else self._calendar.size
        )
        return bool(shared and abs(course[-1] - course[0]) < 0.3 * np.ptp(course))

    def counts_days(self) -> bool:
        """Whether the rollouts end on a day that none of them showed before."""
        return self._counts_one_way() and not self._comes_round

    def standard_inputs(self, ages: Integers) -> Floats:
        """[M * ages, D] the inputs at those ages, with a mean of 0 and a deviation of 1."""
        return _standard(self._inputs[:, ages].reshape(-1, self._inputs.shape[2]))

    def clock(self) -> int | None:
        """An input that only ever grows, and still does at the end of the rollouts."""
        found = np.flatnonzero(self._moves_one_way(1))
        return int(found[0]) if found.size else None

    def _counts_one_way(self) -> bool:
        """Whether the calendar counts the days that have passed, or those that are left."""
        return bool((self._moves_one_way(1) | self._moves_one_way(-1))[self._calendar].any())

    def _moves_one_way(self, sign: int) -> Flags:
        changes = sign * np.diff(self._inputs, axis=1, append=self._finals[:, None])
        late = (changes[:, self.length // 2 :] > 0).sum(1) >= max(self.length // 16, 2)
        return (changes >= 0).all((0, 1)) & late.all(0)

    @cached_property
    def _calendar(self) -> Integers:
        """The inputs that are set by the time since the reset, unless they soon repeat."""
        inputs = self._inputs
        if self.length < 4:
            return np.zeros(0, np.int64)
        if len(inputs) > 1:
            fixed = ~np.ptp(inputs, axis=0).any(0)
        else:  # one rollout can show only that an input is smooth
            first, second = (np.median(abs(np.diff(inputs[0], n, axis=0)), axis=0) for n in (1, 2))
            fixed = second < 0.05 * first
        fixed &= np.ptp(inputs[0, self.length // 2 :], axis=0) > 0.05 * np.ptp(inputs[0], axis=0)
        course = inputs[0][:, fixed]
        span = np.ptp(course, axis=0)
        back = (abs(course - course[0]) <= 1e-4 * span).all(1)
        weekly = np.count_nonzero(np.diff(back.astype(int)) > 0) >= _MANY_CYCLES
        return np.flatnonzero(fixed & (not weekly))

    @cached_property
    def _comes_round(self) -> bool:
        """Whether the calendar ends where it began."""
        course = self._inputs[0][:, self._calendar]
        gap = abs(self._finals[0, self._calendar] - course[0])
        return bool((gap <= 0.02 * np.ptp(course, axis=0)).all())

    @cached_property
    def _series(self) -> dict[int, Floats]:
        """The rewards, and the inputs that are correlated with them.

        Noise in the rewards can hide a slow change that such an input shows plainly.
        """
        if self.length < _SHORTEST:
            return {-1: self._excess}
        every = 1 + self._excess.size // _MOST_ROWS
        reward = _standard(self._excess.reshape(-1, 1)[::every])[:, 0]
        inputs = _standard(self._inputs.reshape(self._excess.size, -1)[::every])
        strength = np.maximum(abs(reward @ inputs), abs(reward @ _standard(inputs**2))) / len(
            reward
        )
        draws = self._excess.size / max(diagnostics.correlation_time(self._excess), every)
        enough = min(SIGNIFICANT / np.sqrt(draws), 0.3)
        chosen = [k for k in np.argsort(-strength)[:_MOST_INPUTS].tolist() if strength[k] > enough]
        return {-1: self._excess} | {k: self._inputs[..., k] for k in chosen}

    def _is_steady(self, series: Floats) -> bool:
        late = series[:, self.warm :]
        if late.shape[1] < 4:
            return late.size > 1 and not np.ptp(late)
        tolerance = _NEGLIGIBLE * abs(series[:, : self.warm].mean() - late.mean())
        if late.std() <= tolerance:
            return True
        if self._drift(series) > tolerance:
            return False
        if len(late) < _MANY_ROLLOUTS and diagnostics.split_r_hat(late) < _R_HAT:
            return diagnostics.effective_sample_size(late) >= min(_FEWEST_DRAWS, late.size / 3)
        # R-hat is large if rollouts are short, or differ for good by something drawn at the reset.
        # Enough of them still give a true interval, provided that each forgets its own start.
        time = diagnostics.correlation_time(series[:, self.length // 4 :])
        return len(late) >= FEWEST_GROUPS and self.length > _TIMES_OVER * max(time - 1, 0)

    def _drift(self, series: Floats, whole: bool = False) -> float:
        """The largest gap between quarters of the rollouts that noise does not explain, or 0."""
        series = series if whole else series[:, self.warm :]
        if len(series) < 3 or series.shape[1] < 4:
            return 0.0
        quarters = _quarters(series)
        gaps = quarters[:, -1:] - quarters[:, :-1]
        # Rollouts that share their data agree exactly, so the noise within them counts too.
        noise = series.var() * diagnostics.correlation_time(series) * 8 / series.size
        error = np.sqrt(gaps.var(0, ddof=1) / len(gaps))
        if len(series) < _MANY_ROLLOUTS and not whole:
            error = error.clip(np.sqrt(noise))
        bound = stdtrit(len(gaps) - 1, ndtr(SIGNIFICANT - 0.5)) * error
        return float((abs(gaps.mean(0)) * (abs(gaps.mean(0)) > bound)).max())


def _quarters(series: Floats) -> Floats:
    """[M, 4] the mean in each quarter of each rollout."""
    series = series.repeat(4, 1) if series.shape[1] < 4 else series
    return np.transpose([part.mean(1) for part in np.array_split(series, 4, axis=1)])


def _standard(columns: Floats) -> Floats:
    centred = columns - columns.mean(0)
    return centred / np.where(centred.std(0) > 0, centred.std(0), 1.0)
