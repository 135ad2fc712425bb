"""What measuring one policy gives, and how two measurements differ."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.evaluation.estimators.estimate import Estimate
from nbwpg_torch.evaluation.estimators.settling import Doubt

UNBOUNDED = 1e300  # stands for infinity at the ends of an interval, since JSON has none
SAME = 0.005  # of the gain: a difference within it is too small to matter
_TO_SETTLE = 8.0  # times the steps, as a first guess
_SPARE = 0.4  # of the margin that would just decide, since the estimate will move too
_BEHIND = 3.0  # standard errors by which an unstable policy must be losing already


class Figure(NamedTuple):
    """An estimate with its 95% interval, which has no bounds if it has not settled.

    A ratio with nothing below it is UNBOUNDED, or NaN if there is nothing above it either.
    """

    estimate: float
    interval: list[float]
    sample: Estimate | None = None  # what differences need. It is not stored.

    @classmethod
    def of(cls, sample: Estimate, settled: bool = True) -> "Figure":
        return cls(sample.value, sample.interval() if settled else [-UNBOUNDED, UNBOUNDED], sample)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Figure":
        return cls(np.nan if stored["estimate"] is None else stored["estimate"], stored["interval"])

    @property
    def settled(self) -> bool:
        return max(map(abs, self.interval)) < UNBOUNDED

    @property
    def is_number(self) -> bool:
        return abs(self.estimate) < UNBOUNDED

    def within(self, least: float, most: float) -> "Figure":
        """With no more in its interval than is possible."""
        if not self.settled:
            return self
        low, high = np.clip(self.interval, least, most).tolist()
        return self._replace(interval=[min(low, self.estimate), max(high, self.estimate)])

    @property
    def error(self) -> float:
        """The standard error."""
        assert self.sample
        return self.sample.error

    def widened(self, times: float) -> "Figure":
        if times == 1 or not self.settled:
            return self
        ends = [self.estimate + times * (end - self.estimate) for end in self.interval]
        return self._replace(interval=ends)

    def unsettled(self) -> "Figure":
        return self._replace(interval=[-UNBOUNDED, UNBOUNDED])

    def as_json(self) -> dict[str, Any]:
        estimate = None if np.isnan(self.estimate) else self.estimate
        return {"estimate": estimate, "interval": self.interval}


@dataclass(frozen=True, kw_only=True)
class Figures:
    gain: Figure
    bias: Figure
    # The long-run rate of each measure, or its total if episodes end; and the ratios of those.
    measures: dict[str, Figure] = field(default_factory=dict)

    def as_json(self) -> dict[str, Any]:
        return {
            "gain": self.gain.estimate,
            "bias": self.bias.estimate,
            "interval": {"gain": self.gain.interval, "bias": self.bias.interval},
            "measures": {name: each.as_json() for name, each in self.measures.items()},
        }


class Returns(NamedTuple):
    """Plain statistics of a fixed number of episodes."""

    episodes: int
    mean_return: float
    standard_error: float | None
    mean_length: float
    mean_reward: float
    any_terminated: bool


@dataclass(frozen=True, kw_only=True)
class Measurement(Figures):
    method: str  # chain, episodes, long-run or whole-episodes; or, with no steps, critic or exact
    steps: int = 0
    mean_rate: float = 0.0  # all their reward over all their time, with no warm-up left out
    replications: int = 0  # that the intervals rest on, or 0 if they rest on stretches of time
    warm: int = 0  # the steps of each rollout that counted as its start, if any did
    episodic: bool = False  # whether every episode comes to an end that pays nothing more
    doubt: Doubt | None = None  # why the figures have not settled
    warnings: tuple[str, ...] = ()  # the first explains the doubt, if there is one
    # Where actions have rows: for each, the share of the late steps at which it acts or is chosen.
    activity: tuple[float, ...] = ()
    returns: Returns | None = None  # only if the budget asked for episodes

    @property
    def has_totals(self) -> bool:
        """Whether the bias leads, as the total reward of an episode."""
        return self.episodic and self.gain.estimate == 0

    @property
    def leading(self) -> Figure:
        return self.bias if self.has_totals else self.gain

    def doubted(self, doubt: Doubt | None) -> "Measurement":
        """With that doubt, and so with no bounds on any figure."""
        if not doubt:
            return self
        measures = {name: each.unsettled() for name, each in self.measures.items()}
        gain, bias = self.gain.unsettled(), self.bias.unsettled()
        return replace(self, gain=gain, bias=bias, measures=measures, doubt=doubt)


@dataclass(frozen=True, kw_only=True)
class Difference(Figures):
    verdict: str  # better, worse, same or unclear
    steps_to_decide: int | None = None  # for each policy, roughly, if it is unclear


def difference(ours: Measurement, theirs: Measurement, caution: float = 1.0) -> Difference:
    """`ours` less `theirs`, which were measured on the same seeds, with the verdict on `ours`.

    The intervals are `caution` times as wide as one look at the data would need.
    """
    if ours is theirs:
        same = Figure(0.0, [0.0, 0.0])
        return Difference(
            gain=same, bias=same, measures=dict.fromkeys(ours.measures, same), verdict="same"
        )

    def less(first: Figure, second: Figure) -> Figure:
        return _less(first, second, ours.replications == theirs.replications > 0).widened(caution)

    gain, bias = less(ours.gain, theirs.gain), less(ours.bias, theirs.bias)
    measures = {k: less(x, theirs.measures[k]) for k, x in ours.measures.items()}
    verdict, times = _verdict(ours, theirs, gain, bias)
    steps = int(float(f"{times * ours.steps:.2g}")) if times else None
    return Difference(
        gain=gain, bias=bias, measures=measures, verdict=verdict, steps_to_decide=steps
    )


def _verdict(
    ours: Measurement, theirs: Measurement, gain: Figure, bias: Figure
) -> tuple[str, float | None]:
    """And how many times the steps should decide it, if it is unclear and that can be told."""
    if _runs_away(ours, theirs) or _runs_away(theirs, ours):
        return "worse" if ours.doubt is Doubt.GROWING else "better", None
    if not gain.settled:
        return "unclear", None if Doubt.TIME_LIMIT in (ours.doubt, theirs.doubt) else _TO_SETTLE
    # The bias decides only if the gains are known to be equal, as they are where episodes end.
    rounding = 1e-7 * sum(abs(x.estimate) for x in (ours.gain, ours.bias, theirs.bias))
    totals = ours.episodic and theirs.episodic
    low, high = (bias if totals or max(map(abs, gain.interval)) <= rounding else gain).interval
    if low > 0 or high < 0:
        return "better" if low > 0 else "worse", None
    apart, (least, most) = (bias, theirs.bias.interval) if totals else (gain, theirs.gain.interval)
    negligible = SAME * max(least, -most, 0.0) + rounding
    if max(map(abs, apart.interval)) <= negligible:
        return "same", None
    room = max(abs(apart.estimate), negligible - abs(apart.estimate))
    return "unclear", _times_to_shrink(apart, _SPARE * room) if room else None


def _times_to_shrink(figure: Figure, margin: float) -> float:
    """Noise falls with the root of the steps, and the allowance for rare outcomes with them."""
    now = (figure.interval[1] - figure.interval[0]) / 2
    noise = min(3 * figure.error, now)
    root = (noise + (noise**2 + 4 * margin * (now - noise)) ** 0.5) / (2 * margin)
    return max(root**2, 2.0)


def _runs_away(ours: Measurement, theirs: Measurement) -> bool:
    """Whether `ours` is behind and still getting worse, while `theirs` shows no drift."""
    if ours.doubt is not Doubt.GROWING or theirs.doubt not in (None, Doubt.SLOW):
        return False
    ahead, error = lead(ours, theirs)
    return ahead < -_BEHIND * error


def lead(ours: Measurement, theirs: Measurement, measure: str | None = None) -> tuple[float, float]:
    """How far `ours` is ahead, in reward or in a `measure`, and the standard error of that."""
    totals = ours.gain.estimate == theirs.gain.estimate == 0 and (ours.episodic or theirs.episodic)
    first, second = (
        each.measures[measure] if measure else each.bias if totals else each.gain
        for each in (ours, theirs)
    )
    return _ahead(first, second, ours.replications == theirs.replications > 0)


def are_alike(ours: Measurement, theirs: Measurement) -> bool:
    """Whether a trial has shown, by two standard errors, that no difference matters."""
    ahead, error = lead(ours, theirs)
    return abs(ahead) + 2 * error <= SAME * abs(theirs.leading.estimate)


def lead_in_bias(ours: Measurement, theirs: Measurement) -> tuple[float, float]:
    return _ahead(ours.bias, theirs.bias, ours.replications == theirs.replications > 0)


def _ahead(ours: Figure, theirs: Figure, paired: bool) -> tuple[float, float]:
    first, second = ours.sample, theirs.sample
    assert first and second
    if paired:
        return first.value - second.value, Estimate(first.values - second.values).error
    return first.value - second.value, float(np.hypot(first.error, second.error))


def _less(first: Figure, second: Figure, paired: bool) -> Figure:
    """Leaving out the same replication of both lets their common random numbers cancel.

    That holds however little they share. Groups that are not the same replications may be
    correlated in any way, so their errors are added as if they were opposed.
    """
    ours, theirs = first.sample, second.sample
    assert ours and theirs
    if not (first.is_number and second.is_number):
        return Figure(np.nan, first.unsettled().interval)
    if paired:
        apart = Estimate(
            ours.values - theirs.values,
            ours.stretches - theirs.stretches,
            (max(ours.jumps[0], theirs.jumps[1]), max(ours.jumps[1], theirs.jumps[0])),
            (np.sqrt(ours.variance) + np.sqrt(theirs.variance)) ** 2,
            ours.slack + theirs.slack,
            min(ours.draws, theirs.draws),
        )
    else:
        margins = (max(abs(np.subtract(each.interval(), each.value))) for each in (ours, theirs))
        apart = Estimate(np.full(2, ours.value - theirs.value), slack=float(sum(margins)))
    return Figure.of(apart, first.settled and second.settled)
