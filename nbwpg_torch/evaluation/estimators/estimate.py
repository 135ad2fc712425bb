"""A measured quantity, with what is needed for its 95% interval."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from nbwpg_torch.evaluation.estimators.trace import BLOCKS
from nbwpg_torch.mdp.model import Floats, Integers

NORMAL_95 = 1.96
_FEW_DRAWS = 100
Pair = tuple[float, float]


@dataclass(frozen=True)
class Estimate:
    values: Floats  # [1 + G] from all the steps, and then without each group of them
    # [BLOCKS] the mean residual in each stretch of time since the reset. Copies that share a season
    # or a recorded series agree with each other, and only these show their common error.
    stretches: Floats = field(default_factory=lambda: np.zeros(BLOCKS))
    jumps: Pair = (0.0, 0.0)  # how far one rare outcome would move the value, down and up
    variance: float = 0.0  # any that the groups cannot show
    slack: float = 0.0  # a bound on the error that is not noise
    draws: float = np.inf  # the effective sample size

    @property
    def value(self) -> float:
        return float(self.values[0])

    @property
    def error(self) -> float:
        """The standard error, with none of the interval's allowances."""
        return float(np.sqrt((len(self.values) - 2) * self.values[1:].var() + self.variance))

    def moved(self, scale: float, shift: float) -> "Estimate":
        """Of `scale` times the quantity, plus `shift`."""
        down, up = (abs(scale) * jump for jump in self.jumps)
        return Estimate(
            scale * self.values + shift,
            scale * self.stretches,
            (down, up) if scale > 0 else (up, down),
            scale**2 * self.variance,
            abs(scale) * self.slack,
            self.draws,
        )

    def interval(self) -> list[float]:
        """A jackknife interval, widened toward any side on which rare outcomes lie.

        The widening is that of the score interval for a Poisson count of such outcomes. So a run
        that met only a few of them, or none, does not look sure.
        """
        groups = len(self.values) - 1
        over_groups = _t(groups) ** 2 * ((groups - 1) * self.values[1:].var() + self.variance)
        over_time = _t(BLOCKS) ** 2 * self.stretches.var(ddof=1) / BLOCKS
        shifts = (NORMAL_95**2 * jump / 2 for jump in self.jumps)
        down, up = (x + np.sqrt(max(over_groups, over_time) + x**2) + self.slack for x in shifts)
        # A short sample passes the diagnostics most easily when it has met no long excursion.
        caution = 1 + _FEW_DRAWS / max(self.draws, _FEW_DRAWS)
        return [float(self.value - caution * down), float(self.value + caution * up)]


def stretch_means(residual: Floats, age: Integers) -> Floats:
    """[BLOCKS] for `Estimate.stretches`. Each holds about as many steps as any other."""
    counts = np.bincount(age)
    block = ((counts.cumsum() - counts) * BLOCKS // len(age))[age]
    return np.bincount(block, residual, BLOCKS) * BLOCKS / len(age)


def jumps_of(residual: Floats, known: Pair, leverage: float) -> Pair:
    """For `Estimate.jumps`: the largest surprises, in this sample or `known` from elsewhere."""
    down, up = max(-residual.min(initial=0), known[0]), max(residual.max(initial=0), known[1])
    return float(down * leverage), float(up * leverage)


def _t(groups: int) -> float:
    return float(stdtrit(max(groups - 1, 1), 0.975))
