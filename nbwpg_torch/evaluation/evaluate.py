"""The one way to measure a frozen policy: on fresh steps, saying how sure the result is."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.collector import NEVER, Collector, Unbound
from nbwpg_torch.envs.collection.experience import Sampler
from nbwpg_torch.envs.collection.samplers import open_sampler
from nbwpg_torch.envs.interface import Conventions
from nbwpg_torch.envs.limits import UNBOUNDED
from nbwpg_torch.envs.probing.seeds import check_seeds
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation import playing
from nbwpg_torch.evaluation.estimators import averages
from nbwpg_torch.evaluation.estimators.chain import chain_estimates, number_states
from nbwpg_torch.evaluation.estimators.estimate import Estimate, Pair
from nbwpg_torch.evaluation.estimators.settling import Doubt, Settling
from nbwpg_torch.evaluation.estimators.trace import Trace
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.function import Rule

_FEWEST_STEPS, _FEWEST_EPISODES = 50, 20
_UNFINISHED = 0.1  # the largest share of episodes whose ends may be extrapolated
_LATE_ENDINGS = 3  # so many show that the rollouts that are still going will end too
_FEW_STATES = 64
_CHECK = 200  # steps of each copy, in each play that checks what the seed does


class Known(NamedTuple):
    """What earlier steps have shown of the environment. It shapes the rollouts, not the figures."""

    episode: int = 0  # the steps in its longest episode, or 0 if none has ended
    replayed: bool = False  # whether different seeds give the same data
    has_calendar: bool = False  # whether its course is set by the time since the reset
    most_copies: int | None = None
    latest_ending: int = 0  # the steps in its longest episode that was absorbed


def found_out(collector: Collector, behaviour: Any) -> Known:
    """What a few hundred steps show of an environment, where no training has shown more."""
    check_seeds(collector, behaviour, _CHECK * collector.copies)
    return Known(collector.envs.time_limit or 0, collector.replays, collector.replays)


class Average(NamedTuple):
    estimate: Estimate
    settled: bool


@dataclass(frozen=True)
class Measurement:
    gain: Estimate
    bias: Estimate
    method: str  # chain, episodes, long-run or whole-episodes
    steps: int = 0
    replications: int = 0  # that the intervals rest on, or 0 if they rest on stretches of time
    length: int = 0  # of the longest rollout
    episodic: bool = False  # whether every episode comes to an end that pays nothing more
    doubt: Doubt | None = None
    culprit: int | None = None  # the input that shows the doubt
    clock: int | None = None  # an input that only ever grows
    never_left: bool = False  # whether a time limit always cuts in states that have no other steps
    # The long-run rate of each measure, or its total if episodes end; and the ratios of those.
    measures: dict[str, Average] = field(default_factory=dict)

    @property
    def has_totals(self) -> bool:
        """Whether the bias leads, as the total reward of an episode."""
        return self.episodic and self.gain.value == 0

    def record(self) -> dict[str, Any]:
        """As plain values. The interval of a figure that has not settled has no bounds."""
        both, unbounded = {"gain": self.gain, "bias": self.bias}, [-UNBOUNDED, UNBOUNDED]
        return {
            "estimate": {name: each.value for name, each in both.items()},
            "interval": {k: unbounded if self.doubt else x.interval() for k, x in both.items()},
            "doubt": self.doubt and self.doubt.value,
            "measures": {
                name: {
                    "estimate": each.value,
                    "interval": each.interval() if settled and not self.doubt else unbounded,
                }
                for name, (each, settled) in self.measures.items()
            },
            **{name: getattr(self, name) for name in _DETAILS},
        }


_DETAILS = ("method", "steps", "length", "episodic", "culprit", "clock", "never_left")


def unmeasured(gain: float, bias: float, exact: bool = False) -> dict[str, Any]:
    """The record of values that come from a critic, and not from fresh steps."""
    found = Measurement(Estimate(np.full(2, gain)), Estimate(np.full(2, bias)), "exact")
    return (found if exact else replace(found, method="critic", doubt=Doubt.UNMEASURED)).record()


def measure(
    problem: Problem,
    behaviour: Any,
    steps: int,
    seeds: Sequence[int],
    known: Known,
    surprises: Sequence[Pair] | None = None,
) -> list[Measurement]:
    """One for each seed, from at most `steps` steps each. `behaviour` is what a sampler takes.

    `surprises` are the largest that each policy is known to meet, below and above what is usual.
    They widen an interval where these steps are too few to meet such rare outcomes.
    """
    with closing(open_sampler(problem, seeds, _copies(steps, known))) as sampler:
        return _measured(problem, sampler, behaviour, steps, known, surprises)


def measure_on(
    problem: Problem,
    rule: Rule,
    steps: int,
    seed: int,
    known: Known,
    surprises: Pair = (0.0, 0.0),
    for_bias: bool = True,
) -> Measurement:
    """The same for a rule, which is called at each step. One seed gives all the same luck."""
    problem = problem if rule.view == problem.spaces.view else problem.seen_as(rule.view)
    with closing(open_sampler(problem, [seed], _copies(steps, known), stepwise=True)) as collector:
        assert isinstance(collector, Collector)
        if steps < collector.copies:
            raise InputError(f"--steps must be at least {collector.copies} for this environment.")
        behaviour = Unbound(rule.behaviour)
        return _measured(problem, collector, behaviour, steps, known, [surprises], for_bias)[0]


def _copies(steps: int, known: Known) -> int:
    wanted = playing.schedule(steps, 1, known.episode, known.replayed).replications
    return min(wanted, known.most_copies or wanted)


def _measured(
    problem: Problem,
    sampler: Sampler,
    behaviour: Any,
    steps: int,
    known: Known,
    surprises: Sequence[Pair] | None,
    for_bias: bool = True,
) -> list[Measurement]:
    plan = playing.schedule(steps, sampler.copies, known.episode, known.replayed, for_bias)
    numbers = partial(_numbers, problem.spaces)
    traces = playing.play(sampler, behaviour, steps, plan, partial(_short_length, numbers))
    limit, found = sampler.episodes.limit, []
    for trace, largest in zip(traces, surprises or [(0.0, 0.0)] * len(traces), strict=True):
        # All that follows the first episode of a recorded series only repeats it.
        distinct = (trace.first_rollout() if known.replayed else trace).without_repeats()
        result = _analysed(distinct, numbers, largest, limit, known)
        analyse = partial(_analysed, numbers=numbers, surprises=(0, 0), limit=limit, known=known)
        result = replace(result, measures=_averages(distinct, problem.conventions, result, analyse))
        if len(trace.age) < _FEWEST_STEPS:
            result = replace(result, doubt=Doubt.FEW_STEPS)
        culprit, clock = (
            k and k * playing.input_stride(problem.spaces) for k in (result.culprit, result.clock)
        )
        sizes: Any = {"steps": len(trace.age), "length": int(trace.lengths.max())}
        sizes["replications"] = distinct.groups * distinct.replicated
        found.append(replace(result, culprit=culprit, clock=clock, **sizes))
    return found


def _analysed(trace: Trace, numbers: Any, surprises: Pair, limit: int, known: Known) -> Measurement:
    """`limit` is the length at which the environment truncated its episodes, or else 0."""
    partly = known.replayed and known.episode > trace.lengths.max() and not trace.absorbed.any()
    if not partly and (chain := chain_estimates(trace, surprises)):
        gain, bias, episodic = chain
        return Measurement(gain, bias, "chain", episodic=episodic)
    if _every_episode_ends(trace, limit):
        gain, bias, unfinished = averages.episode_estimates(trace, surprises)
        doubt = Doubt.LONG_EPISODES if unfinished > _UNFINISHED else None
        if trace.absorbed.sum() < _FEWEST_EPISODES and not known.replayed:
            doubt = doubt or Doubt.FEW_STEPS
        return Measurement(gain, bias, "episodes", episodic=True, doubt=doubt)

    settling = Settling(trace, numbers)
    cut = 0 < limit <= settling.length / 0.75
    doubt, culprit = settling.doubt(cut)
    # A recorded series is all the data there is, so its own mean is the figure.
    whole = cut and (known.replayed or settling.is_cycle())
    long_run = averages.LongRun(trace, settling, whole, surprises)
    gain = long_run.gain(known.replayed)
    bias = long_run.bias(gain, known.replayed or known.has_calendar)
    doubt = Doubt.PART_OF_SERIES if partly else None if whole else doubt
    may_yet_end = not cut and settling.length < 2 * known.latest_ending
    if may_yet_end or (trace.absorbed & (trace.age >= settling.warm)).any():
        doubt = Doubt.LONG_EPISODES
    return Measurement(
        gain,
        bias,
        "whole-episodes" if whole else "long-run",
        doubt=doubt,
        culprit=culprit,
        clock=settling.clock(),
        never_left=doubt is Doubt.TIME_LIMIT and _ends_are_never_left(trace, settling),
    )


def _averages(
    trace: Trace, rules: Conventions, rewards: Measurement, analyse: Callable[[Trace], Measurement]
) -> dict[str, Average]:
    """Each measure is analysed as if it were the reward."""

    def average(column: Floats) -> Average:
        found = analyse(replace(trace, reward=column))
        totals = rewards.has_totals and bool(trace.absorbed.any())
        return Average(found.bias if totals else found.gain, not found.doubt)

    columns = dict(zip(rules.measures, trace.measures.T, strict=True))
    found = {name: average(column) for name, column in columns.items()}
    for above, below in rules.ratios:
        # By the delta method, with the denominator at the least that its own interval allows.
        (size, settled), top = found[below], found[above].estimate.value
        ratio, (low, high) = top / size.value if size.value else 0.0, size.interval()
        excess = average(columns[above] - ratio * columns[below])
        scale = 1 / min(low, high, key=abs) if low * high > 0 else 0.0
        estimate = excess.estimate.moved(scale, ratio - scale * excess.estimate.value)
        found[f"{above}/{below}"] = Average(estimate, settled and excess.settled and scale != 0)
    return found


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


def _short_length(numbers: Any, trace: Trace) -> int:
    """How long a rollout must be to show the bias."""
    if trace.absorbed.any():
        return int(NEVER[0])
    if trace.observation.ndim == 1:
        states = np.count_nonzero(np.bincount(trace.observation))
        if states <= _FEW_STATES:  # the chain's estimate takes any length, so this will do
            return 2 * int(states) + 2
    return averages.WINDOW * Settling(trace, numbers).warm


def _numbers(spaces: Spaces, observations: Any) -> Floats:
    """[N, D] the components of a trace's observations."""
    if observations.ndim > 1:  # without the fingerprint that wide ones carry
        return observations[:, : -1 if playing.input_stride(spaces) > 1 else None]
    assert spaces.states
    if spaces.coordinates is not None:
        return spaces.coordinates[observations]
    return spaces.states.digits(observations.astype(np.int64)) + np.array(
        spaces.states.starts, float
    )
