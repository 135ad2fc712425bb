"""The gain and bias as averages along a trace's rollouts, which assume nothing of the states."""

from dataclasses import replace

import numpy as np

from nbwpg_torch.evaluation.estimators.estimate import Estimate, Pair, jumps_of, stretch_means
from nbwpg_torch.evaluation.estimators.settling import Settling
from nbwpg_torch.evaluation.estimators.trace import BLOCKS, FEWEST_GROUPS, Trace
from nbwpg_torch.mdp.model import Floats, Integers

WINDOW = 4  # the bias is averaged up to this many times the warm-up
_LAPS, _MOST_NEIGHBOURS = 8, 20_000


def episode_estimates(trace: Trace, surprises: Pair, cut: bool) -> tuple[Estimate, Estimate, float]:
    """Where every episode ends: a gain of 0, the total reward, and the share left unfinished.

    What would follow where a time limit has `cut` them may not exist, so it only adds to the doubt.
    """
    oldest = int(trace.lengths.max())
    steps, rewards, _, endings = tables = _by_age(trace, oldest)
    alive = _survival(steps, endings)
    # What is left unfinished ends at the late rate, and earns the late rewards until then.
    since = oldest // 2 if endings[0, oldest // 2 :].any() else 0
    rest = rewards[:, since:].sum(1) / endings[:, since:].sum(1).clip(1)
    total = (alive[:, :-1] * rewards / steps.clip(1)).sum(1) + alive[:, -1] * rest * (not cut)
    returns = np.add.reduceat(trace.reward, trace.firsts)[trace.absorbed[trace.lasts]]
    jumps = jumps_of(returns - total[0], surprises, 1 / len(returns))
    slack = 1e-12 * abs(total[0]) + (1.5 if cut else 0.5) * abs(alive[0, -1] * rest[0])
    bias = Estimate(total, jumps=jumps, slack=slack)
    return Estimate(np.zeros(tables.shape[1])), bias, float(alive[0, -1])


class LongRun:
    """Where some rollouts go on for ever. With `whole`, each of the longest is one full cycle."""

    def __init__(self, trace: Trace, settling: Settling, whole: bool, surprises: Pair) -> None:
        self._settling, self._whole, self._surprises = settling, whole, surprises
        self._replicated, length = trace.replicated, settling.length
        self._warm = warm = 0 if whole else min(settling.warm, length - 1)
        self._longest = settling.firsts[:, None] + np.arange(length)
        late = np.flatnonzero((trace.age >= warm) & trace.is_long)  # short ones favour early ages
        self._late = late = self._longest.ravel() if whole or not late.size else late
        if whole and not trace.replicated:
            trace = replace(trace, replication=_across_the_cycle(trace.age, length))
        self._trace = trace
        reward, time = (trace.by_group(x[late], rows=late) for x in (trace.reward, trace.duration))
        self._rate, self._time = _ratio(reward[:, 0], time[:, 0]), time[0, 0]
        self._excess = trace.reward[late] - self._rate[0] * trace.duration[late]
        self._early = _by_age(trace, warm)
        self._alive = _survival(self._early[0], self._early[3])
        # A rare outcome may cost for as long as the chain remembers it.
        spell = 1 if whole else int(np.ceil(settling.time))
        self._spells = np.add.reduceat(self._excess, np.arange(0, len(late), spell))
        self._drift = 0.0 if whole else settling.drift
        self._draws = np.inf if whole else len(late) / settling.time

    def gain(self, replayed: bool) -> Estimate:
        """A cycle's own course is no error, unless it is the noise of one `replayed` series."""
        trace, lasting, steps = self._trace, self._alive[:, -1], len(self._late)
        per_time = lasting[0] / max(self._time, 1e-300)
        stretches = stretch_means(self._excess * steps * per_time, trace.age[self._late])
        between = 0.0  # whole cycles, where they are too few to be the groups
        if self._whole and not self._replicated and len(rows := self._longest) > 1:
            rates = trace.reward[rows].sum(1) / trace.duration[rows].sum(1)
            between = rates.var(ddof=1) / len(rates)
        return Estimate(
            lasting * self._rate,
            stretches * (replayed or not self._whole),
            jumps_of(self._spells, self._surprises, per_time),
            variance=between,
            slack=self._drift * steps * per_time + 1e-12 * abs(self._rate[0]),
            draws=self._draws,
        )

    def bias(self, gain: Estimate, has_calendar: bool) -> Estimate:
        """The excess reward during the warm-up, and its mean over a window that follows."""
        trace, settling, rate, warm = self._trace, self._settling, self._rate, self._warm
        (steps, rewards, times, _), lasting = self._early, self._alive[:, -1]
        early = (self._alive[:, :-1] * rewards - (lasting * rate)[:, None] * times) / steps.clip(1)
        end = settling.length if self._whole else min(WINDOW * max(warm, 1), settling.length)
        sums, starts = _window_sums(trace, warm, end, tapered=not self._whole)
        shift, unsure = (0.0, 0.0) if self._whole else _slow_states_value(trace, settling, rate[0])
        values = early.sum(1) + lasting * (sums[0] - rate * sums[1] - shift)

        # Where the starts are few or share their data, the noise of one comes from the gain's.
        noise, each = 0.0, (len(rate) - 2) * rate[1:].var()
        over_time = gain.stretches.var(ddof=1) / BLOCKS
        if shared := over_time > 4 * each:  # all the rollouts then hold no more than one does
            each = over_time / len(self._longest)
        if starts < FEWEST_GROUPS or not self._replicated or has_calendar or shared:
            noise = each * self._time**2 / len(self._late) * (2 * warm + end) / 3
            noise /= 1 if has_calendar or shared else starts
        jump = max(jumps_of(self._spells, self._surprises, 1 / starts)) / 2
        slack = self._drift * end + unsure + 1e-9 * abs(values[0])
        return Estimate(values, jumps=(jump, jump), variance=noise, slack=slack, draws=self._draws)


def _across_the_cycle(age: Integers, length: int) -> Integers:
    """[N] groups that each take stretches from all through a cycle, so that its course cancels."""
    lap, place = np.divmod(age * _LAPS * BLOCKS // length, BLOCKS)
    return np.where(lap % 2, BLOCKS - 1 - place, place)


def _by_age(trace: Trace, ages: int) -> Floats:
    """[4, 1 + G, ages] the steps, rewards, time and endings at each of the first ages."""
    rows = np.flatnonzero(trace.age < ages)
    columns = np.ones(len(trace.age)), trace.reward, trace.duration, trace.absorbed
    tables = np.stack(
        [trace.by_group(x[rows], trace.age[rows], max(ages, 1), rows) for x in columns]
    )
    return np.where(tables[0] > 0, tables, tables[:, :1])[..., :ages]  # no age may go missing


def _survival(steps: Floats, endings: Floats) -> Floats:
    """[1 + G, 1 + ages] the chance of reaching each age, by Kaplan and Meier's estimate."""
    return np.pad(np.cumprod(1 - endings / steps.clip(1), 1), ((0, 0), (1, 0)), constant_values=1)


def _window_sums(trace: Trace, start: int, end: int, tapered: bool) -> tuple[Floats, int]:
    """[2, 1 + G] the reward and the time since the age `start`, as means over the ages up to `end`.

    Tapering their weights averages out any short period. It also gives the number of rollouts.
    """
    firsts = trace.firsts[trace.lengths >= end]
    rows = firsts[:, None] + np.arange(start, end)
    weight = np.hanning(end - start + 2)[1:-1] if tapered else np.ones(end - start)
    so_far = ((x[rows].cumsum(1) - x[rows]) @ weight for x in (trace.reward, trace.duration))
    count = trace.by_group(None, rows=firsts)[:, 0] * weight.sum()
    return np.array([_ratio(trace.by_group(x, rows=firsts)[:, 0], count) for x in so_far]), len(
        firsts
    )


def _slow_states_value(trace: Trace, settling: Settling, rate: float) -> tuple[Floats, float]:
    """[1 + G] how much better the states are on average over time than over steps; and its slack.

    The bias is measured from the first of those averages, and sums along rollouts give the second.
    A step's own duration is tied to its outcome, so its nearest neighbour's stands in for it.
    """
    warm, length = settling.warm, settling.length
    reach = min(2 * warm, length - warm - 2)
    if not np.ptp(trace.duration) or reach < 2 or len(trace.age) < 2 * BLOCKS:
        return np.zeros(1), 0.0
    from scipy.spatial import KDTree  # few runs need it, and it is slow to import

    rows = settling.firsts[:, None] + np.arange(length)
    sums = np.pad((trace.reward - rate * trace.duration)[rows].cumsum(1), ((0, 0), (1, 0)))
    ages, totals = np.arange(warm, length - reach), sums.cumsum(1)
    ahead = (totals[:, ages + reach] - totals[:, ages + reach // 2]) / (reach - reach // 2)
    every = slice(None, None, 1 + ahead.size // _MOST_NEIGHBOURS)
    value, rows = (ahead - sums[:, ages]).ravel()[every], rows[:, ages].ravel()[every]
    inputs = settling.standard_inputs(ages)[every]
    own, halves = trace.duration[rows], np.array_split(np.arange(len(rows)), 2)
    near = np.concatenate(
        [own[b][KDTree(inputs[b]).query(inputs[a], eps=1)[1]] for a, b in (halves, halves[::-1])]
    )
    time = trace.by_group(own, rows=rows)[:, 0]
    found, by_own = (
        _ratio(trace.by_group((x - x.mean()) * value, rows=rows)[:, 0], time) for x in (near, own)
    )
    return found, abs(found[0] - by_own[0]) / 2


def _ratio(above: Floats, below: Floats) -> Floats:
    """[1 + G]. Where leaving out a group leaves nothing, the whole sample stands in."""
    some = below > 1e-12 * below[0]
    return np.where(some, above, above[0]) / np.where(some, below, max(below[0], 1e-300))
