"""Choosing between two candidates, since a run's last policy may not be its best.

It may have lost what it started with, or miss a limit once its likeliest actions are played. A
table can value any policy on the steps that it has. Otherwise the candidates are played in trials.
"""

from collections.abc import Callable, Sequence

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Critic
from nbwpg_torch.actor_critic.prices import CAUTION, Prices
from nbwpg_torch.envs.limits import Limit
from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.evaluation.measurement import Measurement, lead, lead_in_bias
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.actor import Parameters, Snapshot

# It measures a policy for some steps. Trials with the same last number share their seed.
Trial = Callable[[Parameters, float, int], Measurement]
Measure = Callable[[Budget], Measurement]  # of one policy
_FAR = 1e30


def duel(ours: Measure, theirs: Measure, budget: Budget) -> tuple[Measurement, Measurement]:
    """Both, on the same seeds and with the same warm-up."""
    incumbent = theirs(budget)
    return ours(budget._replace(shared_warm=incumbent.warm)), incumbent


def beats_in_table(
    ours: Parameters, other: Snapshot, critic: Critic, prices: Prices, allowance: float = 0.0
) -> bool:
    """Whether `ours` misses the limits by less, or else earns at most `allowance` less."""

    def standing(candidate: Parameters, bonus: float) -> tuple[float, float]:
        levels = critic.levels(candidate)
        missed = prices.excess(levels, True).clip(0).sum() if prices.limits else 0.0
        return -round(float(missed), 9), levels.values[0] + bonus

    with other.in_use(ours.actor) as rival:
        theirs = standing(rival, 0.0)
    return standing(ours, allowance + 1e-9 * abs(theirs[1])) >= theirs


def beats_in_trials(
    ours: Measurement,
    theirs: Measurement,
    limits: Sequence[Limit],
    has_margin: bool,
    tolerance: float,
) -> bool:
    """Whether `ours` is clearly ahead on the same seeds, unless only one keeps the limits.

    If theirs `has_margin`, longer trials have put it inside them, so only a clear miss counts. A
    better bias wins if the loss of gain is shown to be within `tolerance`.
    """
    (excess, error), (their_excess, their_error) = (excess_of(x, limits) for x in (ours, theirs))
    clear = 2 * CAUTION  # among many rows, one will often seem to miss by less
    unit = error + their_error + 1e-100
    missed = ((excess - clear * error).clip(0) / unit).sum()
    their_missed = ((their_excess - has_margin * clear * their_error).clip(0) / unit).sum()
    if missed or their_missed:
        return bool(missed < their_missed)
    (ahead, doubt), (bias, bias_doubt) = lead(ours, theirs), lead_in_bias(ours, theirs)
    rounding = 1e-9 * (abs(theirs.gain.estimate) + abs(theirs.bias.estimate))
    is_tie = tuning.CLEAR_LEAD * doubt - ahead <= tolerance + rounding
    by_bias = is_tie and bias > tuning.CLEAR_LEAD * bias_doubt + rounding
    return by_bias or ahead > tuning.CLEAR_LEAD * doubt + rounding


def leads_overall(*trials: tuple[Measurement, Measurement]) -> bool:
    """Whether the first of each pair is clearly ahead, in all their steps together."""
    ahead, error = np.transpose([lead(*pair) for pair in trials])
    steps = np.array([ours.steps for ours, _ in trials])
    return bool(steps @ ahead > tuning.CLEAR_LEAD * np.linalg.norm(steps * error))


def excess_of(found: Measurement, limits: Sequence[Limit]) -> tuple[Floats, Floats]:
    """[K] how far each limit is missed, and the standard errors."""
    figures = [found.measures[limit.name] for limit in limits]
    # A ratio with nothing below it counts as far from its bound, but leaves the sums finite.
    excess = [limit.excess(each.estimate) for limit, each in zip(limits, figures, strict=True)]
    excess = np.nan_to_num(excess, nan=_FAR).clip(-_FAR, _FAR).tolist()
    return np.array(excess), np.array([each.error for each in figures])
