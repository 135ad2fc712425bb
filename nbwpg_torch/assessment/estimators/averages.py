"""The gain and bias as averages along a trace's rollouts, which assume nothing of the states."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nbwpg_torch.assessment.estimators.estimate import Estimate, Pair, jumps_of, stretch_means
from nbwpg_torch.assessment.estimators.settling import Settling
from nbwpg_torch.assessment.estimators.trace import BLOCKS, FEWEST_GROUPS, Trace
from nbwpg_torch.mdp.model import Floats, Integers

WINDOW = 4  # the bias is averaged up to this many times the warm-up
_LAPS, _MOST_NEIGHBOURS = 8, 20_000


def episode_estimates(trace: Trace, surprises: Pair) -> tuple[Estimate, Estimate, float]:
    """Where every episode ends: a gain of 0, the total reward, and the share left unfinished."""
    oldest = int(trace.lengths.max())
    steps, rewards, _, endings = tables = _by_age(trace, oldest)
    alive = _survival(steps, endings)
    # What is left unfinished ends at the late rate, and earns the late rewards until then.
    since = oldest // 2 if endings[0, oldest // 2 :].any() else 0
    rest = rewards[:, since:].sum(1) / endings[:, since:].sum(1).clip(1)
    total = (alive[:, :-1] * rewards / steps.clip(1)).sum(1) + alive[:, -1] * rest
    returns = np.add.reduceat(trace.reward, trace.firsts)[trace.absorbed[trace.lasts]]
    jumps = jumps_of(returns - total[0], surprises, 1 / len(returns))
    slack = 1e-12 * abs(total[0]) + 0.5 * abs(alive[0, -1] * rest[0])
    bias = Estimate(total, jumps=jumps, slack=slack)
    return Estimate(np.zeros(tables.shape[1])), bias, float(alive[0, -1])


def long_run_estimates(
    trace: Trace,
    settling: Settling,
    surprises: Pair,
    whole: bool,
    replayed: bool,
    has_calendar: bool,
) -> tuple[Estimate, Estimate]:
    """Where some rollouts go on for ever. With `whole`, each of the longest is one full cycle."""
    length, warm = settling.length, 0 if whole else min(settling.warm, settling.length - 1)
    late = np.flatnonzero((trace.age >= warm) & trace.is_long)  # short ones would favour early ages
    replicated, between = trace.replicated, 0.0
    cycles = settling.firsts[:, None] + np.arange(length)
    late = cycles.ravel() if whole or not late.size else late
    if whole and not replicated:
        trace = replace(trace, replication=_across_the_cycle(trace.age, length))
        rates = trace.reward[cycles].sum(1) / trace.duration[cycles].sum(1)
        between = rates.var(ddof=1) / len(rates) if len(rates) > 1 else 0.0
    reward, time = (
        trace.by_group(x[late], rows=late)[:, 0] for x in (trace.reward, trace.duration)
    )
    rate = _ratio(reward, time)
    excess = trace.reward[late] - rate[0] * trace.duration[late]

    steps, rewards, times, endings = _by_age(trace, warm)
    alive = _survival(steps, endings)
    lasting = alive[:, -1]
    early = (alive[:, :-1] * rewards - (lasting * rate)[:, None] * times) / steps.clip(1)
    end = length if whole else min(WINDOW * max(warm, 1), length)
    sums, starts = _window_sums(trace, warm, end, tapered=not whole)
    shift, unsure = (0.0, 0.0) if whole else _slow_states_value(trace, settling, rate[0])
    bias = early.sum(1) + lasting * (sums[0] - rate * sums[1] - shift)

    # A rare outcome may cost for as long as the chain remembers it.
    spell = 1 if whole else int(np.ceil(settling.time))
    spells = np.add.reduceat(excess, np.arange(0, len(excess), spell))
    per_time = lasting[0] / max(time[0], 1e-300)
    stretches = stretch_means(excess * len(late) * per_time, trace.age[late]) * (
        replayed or not whole
    )
    jumps = jumps_of(spells, surprises, per_time)
    drift = 0.0 if whole else settling.drift
    slack = drift * len(late) * per_time + 1e-12 * abs(rate[0])
    draws = np.inf if whole else len(late) / settling.time
    gain = Estimate(lasting * rate, stretches, jumps, between, slack, draws)

    # Where the starts are few or share their data, the noise of one comes from that of the gain.
    noise, each = 0.0, (len(rate) - 2) * rate[1:].var()
    shared = stretches.var(ddof=1) / len(stretches) > 4 * each
    if shared:  # the rollouts together then hold no more than one does
        each = stretches.var(ddof=1) / len(stretches) / len(cycles)
    if starts < FEWEST_GROUPS or not replicated or has_calendar or shared:
        noise = each * time[0] ** 2 / len(late) * (2 * warm + end) / 3
        noise /= 1 if has_calendar or shared else starts
    jump = max(jumps_of(spells, surprises, 1 / starts))
    return gain, Estimate(
        bias,
        jumps=(jump / 2,) * 2,
        variance=noise,
        draws=draws,
        slack=drift * end + unsure + 1e-9 * abs(bias[0]),
    )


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
    A step's own duration is tied to its luck, so that of its nearest neighbour stands in for it.
    """
    warm, length = settling.warm, settling.length
    reach = min(2 * warm, length - warm - 2)
    if not np.ptp(trace.duration) or reach < 2 or len(trace.age) < 2 * BLOCKS:
        return np.zeros(1), 0.0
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
