"""Where the network critic's bias phase stands, and the evidence on which it goes on.

The phase is a detour from learning the gain. It lowers the barrier for a few rounds, and plays the
policy of each against the best so far. Whatever it finds must still pass the guard at the end.
"""

from dataclasses import replace
from enum import StrEnum
from typing import Any, NamedTuple

from torch import Tensor

from nbwpg_torch.evaluation.measurement import Figure, Measurement, difference, lead, lead_in_bias
from nbwpg_torch.stateful import Stateful

_CLEARLY, _LIKELY = 2.5, 1.5  # standard errors
_STRIDE = 3.0  # times by which m may fall in a round, and stays above one that lost gain
_PAYBACK = 0.01  # of the run. A loss of gain must take longer than that to use up the bias won.
_GUARD = 0.03, 0.06, 0.12  # of the run, for each policy: if they act alike, as a rule, and at most
# Where gain trades smoothly for bias, the bias won is twice m times the gain lost, and a tie loses
# none. So a loss of the bias over this many times m lies halfway between the two.
_NO_TRADE = 4.0


class Outcome(StrEnum):
    ADOPTED = "adopted"  # the run returns the policy of the bias phase
    NO_BETTER = "no-better"  # that showed no better bias
    COSTS_GAIN = "costs-gain"  # it bought its bias with gain
    TOO_NOISY = "too-noisy"  # trials within this budget cannot bound its loss of gain
    TOO_SLOW = "too-slow"  # nor wait for the chain to mix


class Evidence(NamedTuple):
    """A challenger less the incumbent, on the same seeds, with the standard errors."""

    gain: float
    gain_error: float
    bias: float
    bias_error: float

    @classmethod
    def of(cls, ours: Measurement, theirs: Measurement) -> "Evidence":
        rounding = 1e-9 * (abs(theirs.gain.estimate) + abs(theirs.bias.estimate))
        (gain, gain_error), (bias, bias_error) = lead(ours, theirs), lead_in_bias(ours, theirs)
        return cls(gain, gain_error + rounding, bias, bias_error + rounding)

    def reversed(self) -> "Evidence":
        return self._replace(gain=-self.gain, bias=-self.bias)

    def wins_bias(self) -> bool:
        return self.bias > _CLEARLY * self.bias_error


class Stakes(NamedTuple):
    """The sizes against which a gain or a bias counts as large."""

    tolerance: float = 0.0  # the most gain that may be risked
    spread: float = 0.0  # the mean of |r - g| for each unit of time
    tick: float = 1.0  # the mean time of a step

    def loses_gain(self, found: Evidence, budget: int) -> bool:
        """Noise excuses less as the budget grows, and so does the bias."""
        payback = _PAYBACK * budget * self.tick
        return -found.gain > max(_CLEARLY * found.gain_error, found.bias / payback)

    def wins_gain(self, found: Evidence) -> bool:
        return found.gain - _CLEARLY * found.gain_error > self.tolerance

    def wrecks_gain(self, found: Evidence) -> bool:
        return -found.gain - _CLEARLY * found.gain_error > self.spread / 20

    def steps_worth(self, bias: float) -> float:
        """In how many steps the rewards stray from the gain by that much."""
        return bias / max(self.spread * self.tick, 1e-300)


class BiasPhase(Stateful):
    saved = (
        *("rounds", "left", "multiplier", "mean", "is_over"),
        *("began", "stakes", "contender", "visited", "guard_share", "result"),
    )

    def __init__(self) -> None:
        self.rounds: list[dict[str, Any]] = []  # for each: its last step, its m, and its evidence
        self.left: int | None = None  # the iterations to go in this round, while there is one
        self.multiplier = 0.0  # m, in this round
        self.mean: Tensor | None = None  # of this round's later parameters
        self.is_over = False
        self.began, self.stakes = 0, Stakes()  # the step of the run, and the sizes then
        self.contender = 0.0  # the m that gave the best policy so far
        self.visited: list[Tensor] = []  # where that policy goes, as the columns of a `Visited`
        self.guard_share = 0.0  # of the run's steps, which are kept for the guard
        self.result: dict[str, Any] | None = None  # as in the summary

    @property
    def has_tie(self) -> bool:
        """Whether a round has kept the gain."""
        return not all(each["lost_gain"] for each in self.rounds)

    def goes_on_after(self, step: int, found: Evidence, lost: bool, balanced: float) -> bool:
        """Note a round, and set the next one's m: `balanced`, unless that has proved unsafe."""
        is_worth_it = self._is_worth_another(found, lost)
        noted = {"step": step, "multiplier": self.multiplier, "lost_gain": lost}
        self.rounds.append(noted | found._asdict())
        unsafe = max(each["multiplier"] * each["lost_gain"] for each in self.rounds)
        # A noisy trial may have hidden a loss, which a last round at a higher m would win back.
        unsure = max(x["multiplier"] * (not self._shows_tie(x)) for x in self.rounds)
        if not is_worth_it and not lost and len(self.rounds) > 1:
            is_worth_it, unsafe = self.multiplier < _STRIDE * unsure, max(unsafe, unsure)
        lowest = max(_STRIDE * unsafe, self.multiplier / _STRIDE)
        self.multiplier = max(min(balanced, self.multiplier), lowest)
        return is_worth_it

    def keep(self, found: Evidence, share: float) -> None:
        """Make this round's policy the contender. Each side of its trial took that `share`.

        The guard gets enough steps that a true tie passes. It gets none unless this trial has
        shown a better bias, or else has shown the tie.
        """
        (alike, usual, most), stakes = _GUARD, self.stakes
        needed = share * (4 * found.gain_error / stakes.tolerance) ** 2
        least = usual if stakes.steps_worth(abs(found.bias) + found.bias_error) > 0.01 else alike
        is_tied = self._shows_tie(found._asdict()) and found.gain < stakes.tolerance
        is_promising = self._is_large(found) or (is_tied and not found.reversed().wins_bias())
        self.contender = self.multiplier
        if is_promising and needed < 6 * most:
            self.guard_share = max(2 * min(max(needed, least), most), self.guard_share)

    def judge(self, ours: Measurement, theirs: Measurement, budget: int) -> Outcome:
        """The guard, on the contender and the best policy in gain."""
        found, apart = Evidence.of(ours, theirs), difference(ours, theirs)
        gain, bias = _paired(apart.gain), _paired(apart.bias)
        outcome, at_risk = self.verdict(found, -gain.interval[0], budget), -gain.interval[0]
        won = (bias.estimate, max(at_risk, 0.0)) if outcome is Outcome.ADOPTED else (0.0, 0.0)
        self.conclude(outcome, *won, {"gain": gain.as_json(), "bias": bias.as_json()})
        return outcome

    def verdict(self, found: Evidence, at_risk: float, budget: int) -> Outcome:
        """`at_risk` is the far end of the interval of the loss in gain."""
        if self.stakes.loses_gain(found, budget):
            return Outcome.COSTS_GAIN
        if found.bias <= found.bias_error:
            return Outcome.NO_BETTER
        if -found.gain > max(found.bias / (_NO_TRADE * self.contender), _LIKELY * found.gain_error):
            return Outcome.COSTS_GAIN
        return Outcome.ADOPTED if at_risk <= self.stakes.tolerance else Outcome.TOO_NOISY

    def conclude(
        self, outcome: Outcome, won: float = 0.0, at_risk: float = 0.0, guard: Any = None
    ) -> None:
        self.result = {
            "outcome": outcome.value,
            "bias_won": won,
            "gain_at_risk": at_risk,
            "guard": guard,
            "from_step": self.began if self.rounds else None,
            "rounds": list(self.rounds),
        }

    def _shows_tie(self, found: dict[str, Any]) -> bool:
        return bool(2 * found["gain_error"] - found["gain"] < self.stakes.tolerance)

    def _is_large(self, found: Evidence) -> bool:
        return self.stakes.steps_worth(found.bias - found.bias_error) > 0.5

    def _is_worth_another(self, found: Evidence, lost: bool) -> bool:
        """Beside a tie, a higher m ends a loss of gain and keeps the bias."""
        if not self.rounds:
            may_win = found.wins_bias() or self.stakes.steps_worth(found.bias) > 1
            is_free = may_win and not lost and self._shows_tie(found._asdict())
            return is_free or self._is_large(found)
        if not lost:
            return found.wins_bias()
        last = self.rounds[-1]
        helped = found.gain > 0.7 * last["gain"] and found.bias > 0.5 * last["bias"]
        return not last["lost_gain"] or (self._is_large(found) and helped)


def _paired(figure: Figure) -> Figure:
    """A difference without the allowance for a season that all copies share, as none is here.

    That allowance is many times too wide where a stock shifts rewards from one step to another.
    """
    assert figure.sample
    return Figure.of(replace(figure.sample, stretches=0 * figure.sample.stretches), figure.settled)
