"""Choosing between two candidates, since a run's last policy may not be its best.

It may have lost what it started with, or miss a limit once its likeliest actions are played. A
table can value any policy on the steps that it has. Otherwise the candidates are played in trials.
"""

from collections.abc import Callable, Sequence

import numpy as np

from nbwpg_torch.actor_critic.critics.critic import Critic
from nbwpg_torch.actor_critic.prices import CAUTION, Prices
from nbwpg_torch.envs.limits import Limit
from nbwpg_torch.evaluation.measurement import Measurement, lead
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.actor import Parameters, Snapshot

# It measures a policy for some steps. Trials with the same last number share their seed.
Trial = Callable[[Parameters, float, int], Measurement]
_FAR = 1e30
_CLEAR_LEAD = 1.0  # standard errors by which a trained policy must beat its start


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
    ours: Parameters, other: Snapshot, trial: Trial, steps: float, limits: Sequence[Limit]
) -> bool:
    """Whether `ours` is clearly ahead on the same seed, unless only one keeps the limits."""
    found = trial(ours, steps / 2, -1)
    with other.in_use(ours.actor) as rival:
        theirs = trial(rival, steps / 2, -1)
    (excess, error), (their_excess, their_error) = (excess_of(x, limits) for x in (found, theirs))
    if (their_excess + CAUTION * their_error > 0).any():
        return True
    ahead, doubt = lead(found, theirs)
    return bool(ahead >= _CLEAR_LEAD * doubt and (excess <= 2 * CAUTION * error).all())


def excess_of(found: Measurement, limits: Sequence[Limit]) -> tuple[Floats, Floats]:
    """[K] how far each limit is missed, and the standard errors."""
    figures = [found.measures[limit.name] for limit in limits]
    # A ratio with nothing below it counts as far from its bound, but leaves the sums finite.
    excess = [limit.excess(each.estimate) for limit, each in zip(limits, figures, strict=True)]
    excess = np.nan_to_num(excess, nan=_FAR).clip(-_FAR, _FAR).tolist()
    return np.array(excess), np.array([each.error for each in figures])
