"""From the steps that a policy took to its measurement, by whichever estimator they suit."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation import warnings
from nbwpg_torch.evaluation.estimators import averages
from nbwpg_torch.evaluation.estimators.chain import chain_estimates, number_states
from nbwpg_torch.evaluation.estimators.estimate import Estimate, Pair
from nbwpg_torch.evaluation.estimators.settling import Doubt, Settling
from nbwpg_torch.evaluation.estimators.trace import Trace
from nbwpg_torch.evaluation.measurement import Figure, Measurement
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


def analyse(problem: Problem, trace: Trace, surprises: Pair, limit: int) -> Measurement:
    """`limit` is the length at which the environment truncated these episodes, or else 0."""
    # All that follows the first episode of a recorded series only repeats it.
    distinct = (trace.first_rollout() if problem.traits.replays else trace).without_repeats()
    found = _estimates(problem, distinct, surprises, limit)
    steps, length = len(trace.age), int(trace.lengths.max())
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
    return Measurement(
        gain=Figure.of(found.gain),
        bias=Figure.of(found.bias),
        measures=_measures(problem, distinct, limit, totals),
        method=found.method,
        steps=steps,
        replications=distinct.groups * distinct.replicated,
        episodic=found.episodic,
        warnings=tuple(messages),
    ).doubted(doubt)


def _estimates(problem: Problem, trace: Trace, surprises: Pair, limit: int) -> _Estimates:
    traits = problem.traits
    partly = (
        traits.replays and traits.episode_length > trace.lengths.max() and not trace.absorbed.any()
    )
    if not partly and (chain := chain_estimates(trace, surprises)):
        gain, bias, episodic = chain
        return _Estimates(gain, bias, "chain", episodic=episodic)
    if _every_episode_ends(trace, limit):
        gain, bias, unfinished = averages.episode_estimates(trace, surprises)
        doubt = Doubt.LONG_EPISODES if unfinished > _UNFINISHED else None
        if trace.absorbed.sum() < _FEWEST_EPISODES and not traits.replays:
            doubt = doubt or Doubt.FEW_STEPS
        return _Estimates(gain, bias, "episodes", episodic=True, doubt=doubt)

    settling = Settling(trace, partial(components, problem.spaces))
    cut = 0 < limit <= settling.length / 0.75
    doubt, culprit = settling.doubt(cut)
    # A recorded series is all the data there is, so its own mean is the figure.
    whole = cut and (traits.replays or settling.is_cycle())
    long_run = averages.LongRun(trace, settling, whole, surprises)
    gain = long_run.gain(traits.replays)
    bias = long_run.bias(gain, traits.replays or traits.has_calendar)
    doubt = Doubt.PART_OF_SERIES if partly else None if whole else doubt
    may_yet_end = not cut and settling.length < 2 * traits.latest_ending
    if may_yet_end or (trace.absorbed & (trace.age >= settling.warm)).any():
        doubt = Doubt.LONG_EPISODES
    return _Estimates(
        gain,
        bias,
        "whole-episodes" if whole else "long-run",
        doubt=doubt,
        culprit=culprit,
        clock=settling.clock(),
        never_left=doubt is Doubt.TIME_LIMIT and _ends_are_never_left(trace, settling),
    )


def _measures(problem: Problem, trace: Trace, limit: int, totals: bool) -> dict[str, Figure]:
    """Each is analysed as if it were the reward."""

    def average(column: Floats) -> tuple[Estimate, bool]:
        found = _estimates(problem, replace(trace, reward=column), (0, 0), limit)
        return found.bias if totals else found.gain, not found.doubt

    columns = dict(zip(problem.conventions.measures, trace.measures.T, strict=True))
    found = {name: average(column) for name, column in columns.items()}
    for above, below in problem.ratios:
        # By the delta method, with the denominator at the least that its own interval allows.
        (size, settled), top = found[below], found[above][0].value
        ratio, (low, high) = top / size.value if size.value else 0.0, size.interval()
        excess, also_settled = average(columns[above] - ratio * columns[below])
        scale = 1 / min(low, high, key=abs) if low * high > 0 else 0.0
        estimate = excess.moved(scale, ratio - scale * excess.value)
        found[f"{above}/{below}"] = estimate, settled and also_settled and scale != 0
    return {name: Figure.of(*each) for name, each in found.items()}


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
