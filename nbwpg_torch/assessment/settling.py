"""Whether the rollouts of a trace reached a steady state, when they did, and if not, why not."""

from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from nbwpg_torch.assessment import diagnostics
from nbwpg_torch.assessment.diagnostics import SIGNIFICANT
from nbwpg_torch.assessment.trace import FEWEST_GROUPS, Trace
from nbwpg_torch.mdp.model import Floats, Integers

_R_HAT, _FEWEST_DRAWS = 1.05, 150
_SHORTEST = 8  # steps, below which a rollout is too short for the diagnostics
_MANY_ROLLOUTS = 32  # so many show a drift even if each is too short to mix by itself
_TIMES_OVER = 25  # a rollout has mixed by itself if it is this many correlation times long
_NEGLIGIBLE = 0.05  # of the way from the start to the late level
_MOST_INPUTS, _MOST_ROWS = 6, 20_000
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

    def __init__(self, trace: Trace, numbers: Any) -> None:
        """`numbers` turns N observations into [N, D] inputs."""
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
        return int(min(max(2 * seen, 2 * self.time, 4), (self.length + 1) // 2))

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
        if not self.unsteady:
            return None, None
        if cut:
            return Doubt.TIME_LIMIT, None
        for k in self.unsteady:
            levels = abs(_quarters(self._series[k]).mean(0) - self._series[k][:, 0].mean())
            rising = (np.diff(levels) > 0).all() and self._drift(self._series[k], whole=True)
            if k >= 0 and rising and not any(map(self.is_scheduled, self.unsteady)):
                return Doubt.GROWING, k
        drifts = any(self._drift(self._series[k]) for k in self.unsteady)
        return Doubt.DRIFTING if drifts or len(self.firsts) == 1 else Doubt.SLOW, None

    def is_cycle(self) -> bool:
        """Whether rollouts that have no steady level end as they began, as a year does."""
        for k in self.unsteady:
            if k >= 0 and self.is_scheduled(k):
                curve = self._inputs[0, :, k]
                if abs(self._finals[:, k].mean() - curve[0]) < 0.05 * np.ptp(curve):
                    return True
        if -1 not in self.unsteady or self.length < _SHORTEST_CYCLE:
            return False
        levels = [part.mean() for part in np.array_split(self._excess, 16, axis=1)]
        seasonal = self._drift(self._excess, whole=True) or len(self.firsts) < 3
        return bool(
            seasonal and abs(levels[-1] - levels[0]) < 0.3 * np.ptp(levels) and self._smooth
        )

    def standard_inputs(self, ages: Integers) -> Floats:
        """[M * ages, D] the inputs at those ages, with a mean of 0 and a deviation of 1."""
        return _standard(self._inputs[:, ages].reshape(-1, self._inputs.shape[2]))

    def clock(self) -> int | None:
        """An input that only ever grows, and still does at the end of the rollouts."""
        changes = np.diff(self._inputs, axis=1)
        late = (changes[:, self.length // 2 :] > 0).sum(1) >= max(self.length // 8, 2)
        found = np.flatnonzero((changes >= 0).all((0, 1)) & late.all(0))
        return int(found[0]) if found.size else None

    @cached_property
    def _smooth(self) -> bool:
        """Whether the rollouts share their course. One alone must have a calendar to show it."""
        if len(self.firsts) == 1:
            return any(map(self.is_scheduled, range(self._inputs.shape[2])))
        levels = np.transpose([part.mean(1) for part in np.array_split(self._excess, 16, axis=1)])
        return bool(levels.mean(0).var() > 3 * levels.var(0, ddof=1).mean())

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

    def is_scheduled(self, k: int) -> bool:
        """Whether an input is set by the time since the reset, as a calendar is."""
        if k < 0 or not np.ptp(series := self._inputs[..., k]):
            return False
        if len(series) > 1:
            return not np.ptp(series, axis=0).any()
        return bool(
            np.median(abs(np.diff(series[0], 2))) < 1e-3 * np.median(abs(np.diff(series[0]))) * 50
        )


def _quarters(series: Floats) -> Floats:
    """[M, 4] the mean in each quarter of each rollout."""
    return np.transpose([part.mean(1) for part in np.array_split(series, 4, axis=1)])


def _standard(columns: Floats) -> Floats:
    centred = columns - columns.mean(0)
    return centred / np.where(centred.std(0) > 0, centred.std(0), 1.0)
