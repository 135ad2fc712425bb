"""From the steps that a policy took to its measurement, by whichever estimator they suit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.measures import ROW_REWARDS
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation import warnings
from nbwpg_torch.evaluation.estimators import averages
from nbwpg_torch.evaluation.estimators.chain import chain_estimates, number_states
from nbwpg_torch.evaluation.estimators.estimate import Estimate, Pair
from nbwpg_torch.evaluation.estimators.settling import Doubt, Settling
from nbwpg_torch.evaluation.estimators.trace import Trace
from nbwpg_torch.evaluation.measurement import UNBOUNDED, Figure, Measurement
from nbwpg_torch.evaluation.playing import components, input_stride
from nbwpg_torch.mdp.model import Floats

_FEWEST_STEPS, _FEWEST_EPISODES = 50, 20
_UNFINISHED = 0.1  # the largest share of episodes whose ends may be extrapolated
_LATE_ENDINGS = 3  # so many show that the rollouts that are still going will end too


class _Estimates(NamedTuple):
    gain: Estimate
    bias: Estimate
    method: str
    episodic: bool = False
    doubt: Doubt | None = None
    culprit: int | None = None  # the input that shows the doubt
    clock: int | None = None  # an input that only ever grows
    never_left: bool = False  # whether a time limit always cuts in states that have no other steps
    warm: int = 0
    # The leading figure of another column, with none of the checks made again.
    likewise: Callable[[Trace, Pair], Estimate] | None = None


def analyse(
    problem: Problem,
    trace: Trace,
    surprises: Pair,
    limit: int,
    shared_warm: int = 0,
    stride: int = 1,
) -> Measurement:
    """`limit` is the length at which the environment truncated these episodes, or else 0.

    Each row of the trace sums up `stride` steps.
    """
    limit, shared_warm = -(-limit // stride), shared_warm // stride
    # All that follows the first episode of a recorded series only repeats it.
    distinct = (trace.first_rollout() if problem.traits.replays else trace).without_repeats()
    found = _estimates(problem, distinct, surprises, limit, shared_warm)
    steps, length = stride * len(trace.age), stride * int(trace.lengths.max())
    doubt = Doubt.FEW_STEPS if steps < _FEWEST_STEPS else found.doubt
    culprit, clock = (
        None if k is None else problem.input_name(k * input_stride(problem.spaces))
        for k in (found.culprit, found.clock)
    )
    messages = [warnings.about_the_doubt(doubt, steps, length, culprit)] if doubt else []
    if found.never_left or clock:
        messages += [
            warnings.NEVER_LEFT if found.never_left else warnings.about_a_clock(str(clock))
        ]
    totals = found.episodic and found.gain.value == 0 and bool(distinct.absorbed.any())
    seen = problem.traits.episodes
    sizes = _sizes(problem, trace)
    keys = problem.conventions.measures.keys
    messages += [warnings.about_an_unseen_measure(key) for key in keys if not any(sizes[key])]
    rewards = _with(trace.reward, seen.least_reward, seen.most_reward)
    if problem.is_model and problem.model:
        rewards = _with(problem.model.reward, *rewards)
    return Measurement(
        gain=Figure.of(found.gain).within(*_possible(problem, rewards)),
        bias=Figure.of(found.bias),
        measures=_measures(problem, distinct, limit, totals, sizes),
        method=found.method,
        steps=steps,
        mean_rate=float(trace.reward.sum() / max(trace.duration.sum(), 1e-300)),
        replications=distinct.groups * distinct.replicated,
        warm=stride * found.warm,
        episodic=found.episodic,
        warnings=tuple(messages),
    ).doubted(doubt)


def _estimates(
    problem: Problem, trace: Trace, surprises: Pair, limit: int, shared_warm: int = 0
) -> _Estimates:
    traits = problem.traits
    partly = (
        traits.replays and traits.episode_length > trace.lengths.max() and not trace.absorbed.any()
    )
    if not partly and (chain := chain_estimates(trace, surprises)):
        gain, bias, episodic = chain
        # Only a model can show that nothing ever follows. A simulator must say that it has ended.
        episodic &= problem.is_model or bool(trace.absorbed.any())
        return _Estimates(gain, bias, "chain", episodic=episodic)
    if _every_episode_ends(trace, limit):
        cut = 0 < limit <= trace.lengths.max()
        gain, bias, unfinished = averages.episode_estimates(trace, surprises, cut)
        cause = Doubt.TIME_LIMIT if cut else Doubt.LONG_EPISODES
        doubt = cause if unfinished > _UNFINISHED else None
        if trace.absorbed.sum() < _FEWEST_EPISODES and not traits.replays:
            doubt = doubt or Doubt.FEW_STEPS
        never_left = cut and unfinished > 0 and _has_a_deadline(problem, trace)
        return _Estimates(
            *(gain, bias, "episodes", True, doubt),
            never_left=never_left,
            likewise=lambda other, rare: averages.episode_estimates(other, rare, cut)[1],
        )

    settling = Settling(trace, partial(components, problem.spaces), shared_warm)
    cut = 0 < limit <= settling.length / 0.75
    doubt, culprit = settling.doubt(cut)
    # A recorded series is all the data there is, so its own mean is the figure.
    whole = cut and (traits.replays or settling.is_cycle())
    long_run = averages.LongRun(trace, settling, whole, surprises)
    gain = long_run.gain(traits.replays)
    bias = long_run.bias(gain, traits.replays or traits.has_calendar)

    def likewise(other: Trace, rare: Pair) -> Estimate:
        found = averages.LongRun(other, settling, whole, rare).gain(traits.replays)
        return replace(found, slack=1e-12 * abs(found.value))  # the drift is in the reward's unit

    doubt = Doubt.PART_OF_SERIES if partly else None if whole else doubt
    may_yet_end = not cut and settling.length < 2 * traits.latest_ending
    if may_yet_end or (trace.absorbed & (trace.age >= settling.warm)).any():
        doubt = Doubt.TIME_LIMIT if cut else Doubt.LONG_EPISODES
    return _Estimates(
        gain,
        bias,
        "whole-episodes" if whole else "long-run",
        doubt=doubt,
        culprit=culprit,
        # In a part of the year, a season cannot be told from a clock.
        clock=None
        if traits.has_calendar and settling.length < traits.episode_length
        else settling.clock(),
        never_left=doubt is Doubt.TIME_LIMIT and _ends_are_never_left(trace, settling),
        warm=settling.warm,
        likewise=likewise,
    )


def _sizes(problem: Problem, trace: Trace) -> dict[str, Pair]:
    """The least and the most that each measure has been in a step, here or under any policy."""
    seen, reader = problem.traits.episodes, problem.conventions.measures
    least, most = trace.measures.min(0, initial=np.inf), trace.measures.max(0, initial=-np.inf)
    if seen.least_measures:
        # What a row earns under a poor policy is no rare event under this one.
        events = [not name.startswith(ROW_REWARDS) for name in reader.columns]
        np.minimum(least, seen.least_measures, out=least, where=events)
        np.maximum(most, seen.most_measures, out=most, where=events)
    return dict(zip(reader.columns, zip(least.tolist(), most.tolist(), strict=True), strict=True))


def _with(values: Floats, least: float, most: float) -> Pair:
    return min(float(values.min()), least), max(float(values.max()), most)


def _possible(problem: Problem, size: Pair) -> Pair:
    """The range of a long-run average. Steps are taken to keep the sign that they always had.

    Only a model shows the largest step that could ever come.
    """
    least, most = size
    if problem.is_model and not problem.conventions.duration_key:
        return size
    if not any(size):
        return -np.inf, np.inf
    return 0.0 if least >= 0 else -np.inf, 0.0 if most <= 0 else np.inf


def _measures(
    problem: Problem, trace: Trace, limit: int, totals: bool, sizes: dict[str, Pair]
) -> dict[str, Figure]:
    """Each is analysed as if it were the reward. An event that never came here may yet come.

    There may be thousands of rows, so each takes the warm-up and the doubt of its measure's total.
    """
    sizes = {name: size if any(size) else (0.0, 1.0) for name, size in sizes.items()}
    reader, analysed = problem.conventions.measures, dict[str, _Estimates]()
    total_of = {name: key for key in reader.arrays for name in reader.row_names(key)}

    def average(name: str, column: Floats, size: Pair) -> tuple[Estimate, bool]:
        rare = max(column.mean() - size[0], 0), max(size[1] - column.mean(), 0)
        total, own = analysed.get(total_of.get(name, "")), trace.with_reward(column)
        if total and total.likewise:
            return total.likewise(own, rare), not total.doubt
        analysed.setdefault(name, found := _estimates(problem, own, rare, limit))
        return found.bias if totals else found.gain, not found.doubt

    columns = dict(zip(reader.columns, np.ascontiguousarray(trace.measures.T), strict=True))
    found = {name: average(name, column, sizes[name]) for name, column in columns.items()}
    figures = {k: Figure.of(*x).within(*_possible(problem, sizes[k])) for k, x in found.items()}
    for above, below in problem.ratios:
        top, bottom, name = figures[above], figures[below], f"{above}/{below}"
        if not bottom.estimate:
            figures[name] = _over_nothing(top, bottom)
            continue
        # By the delta method, with the denominator at the least that its own interval allows.
        ratio, (low, high) = top.estimate / bottom.estimate, found[below][0].interval()
        shift = ratio * columns[below].mean()
        size = sizes[above][0] - shift, sizes[above][1] - shift
        excess, settled = average(above, columns[above] - ratio * columns[below], size)
        scale = 1 / min(low, high, key=abs) if low * high > 0 else 0.0
        estimate = excess.moved(scale, ratio - scale * excess.value)
        figures[name] = Figure.of(estimate, settled and bottom.settled and scale != 0)
        if min(sizes[above][0], sizes[below][0]) >= 0:
            is_share = (columns[above] <= columns[below]).all() and sizes[above][1] <= sizes[below][
                1
            ]
            figures[name] = figures[name].within(0.0, 1.0 if is_share else np.inf)
    return figures


def _over_nothing(top: Figure, bottom: Figure) -> Figure:
    """A ratio whose denominator was 0. It is at least what the two intervals allow."""
    figure = top._replace(estimate=float(np.sign(top.estimate)) * UNBOUNDED or np.nan).unsettled()
    if top.interval[0] > 0 and bottom.interval[0] >= 0 and bottom.settled:
        least = top.interval[0] / max(bottom.interval[1], 1e-100)
        return figure._replace(interval=[least, UNBOUNDED])
    return figure


def _has_a_deadline(problem: Problem, trace: Trace) -> bool:
    """Whether the observation counts toward the time limit, so that nothing can follow it."""
    settling = Settling(trace, partial(components, problem.spaces))
    return settling.counts_days()


def _every_episode_ends(trace: Trace, limit: int) -> bool:
    """Whether the rollouts that were not absorbed would have been, given time."""
    if not trace.absorbed.any():
        return False
    allowed = min(limit or np.inf, np.bincount(trace.replication).max() / 2)
    lasting = (trace.lengths >= allowed) & ~trace.absorbed[trace.lasts]
    late = trace.absorbed & (trace.age >= allowed / 2)
    return bool(not lasting.any() or late.sum() >= _LATE_ENDINGS)


def _ends_are_never_left(trace: Trace, settling: Settling) -> bool:
    """Whether the rollouts end beyond all that they showed before, as they do on a last day."""
    if settling.counts_days():
        return True
    if (numbered := number_states(trace)) is None:
        return False
    state, following = numbered
    ends = following[settling.firsts + settling.length - 1]
    return len(ends) >= _FEWEST_EPISODES and not np.isin(ends, state).any()
