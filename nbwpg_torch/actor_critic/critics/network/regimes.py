"""Choosing the network critic's regime from its experience.

A regime decides what is rewarded, and how far ahead TD errors are summed. Such a trace mends errors
in the values, but it also adds up the environment's noise.
"""

from typing import NamedTuple

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Sampling
from nbwpg_torch.actor_critic.critics.network.transience import Transience
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.distributions.basic import Axes, Distribution
from nbwpg_torch.stateful import Stateful

_FEWEST_STEPS, _MOST_ROWS = 100, 4096  # for a test to say anything, and for it to be quick


class Choice(NamedTuple):
    regime: Regime
    trace: float
    noisy: float  # 1 if the TD errors are the environment's noise, and 0 if the values are at fault
    caution: float = 1.0  # below 1 in a slow chain, where holding the values back is a discount


class Regimes(Stateful):
    """Keeps the evidence, and makes the choice."""

    saved = ("correlation", "exploring", "lasts", "transience")

    def __init__(self, distribution: Distribution, rows: int = 1) -> None:
        self._distribution, self._rows = distribution, rows
        self.correlation, self.exploring = tuning.CORRELATIONS[1], True
        self.lasts = False  # whether the task is a random one, with no end and no calendar
        self.transience, self._is_varied = Transience(), False

    def see(self, steps: Steps, endings: int, progress: float) -> None:
        """Once the rewards have said something, the search for novelty never returns."""
        axes = self._distribution.axes
        self.exploring = self.exploring and is_uninformed(steps, axes, endings, progress)

    def see_starts(
        self, steps: Steps, sampling: Sampling, progress: float, mixing_time: float
    ) -> None:
        """A task that ends, or that has a calendar, goes through its first steps often enough."""
        traits, self._is_varied = sampling.traits, sampling.is_varied
        self.lasts = traits.is_random and not (traits.has_calendar or traits.episodes.terminated)
        if self.lasts:
            self.transience.see(steps, sampling.starts, progress, mixing_time)
        else:
            self.transience = Transience()

    def see_errors(self, td_error: Floats, weight: float, group_size: int) -> None:
        """An argument that the values cannot see ties a rollout's errors together, however good
        they are. So a random task that varies is taken to be noisy."""
        found = 0.0 if self._is_varied and self.lasts else correlation(td_error, group_size)
        self.correlation += weight * (found - self.correlation)

    def choose(self, steps: Steps, mixing_time: float, has_events: bool = False) -> Choice:
        """Noise leaves successive TD errors uncorrelated, and errors in the values do not.

        But the policy's own draws look like noise once the values are good, so a body is never
        taken for noisy.
        """
        if has_events:
            regime, trace = Regime.EVENTS, 0.0
        elif self._distribution.amounts and has_momentum(steps):
            # A shorter trace would be as short-sighted as a discount.
            reach = np.clip(mixing_time / tuning.REACHES, *tuning.REACH)
            regime, trace = Regime.MOMENTUM, float(1 - 1 / reach)
        else:  # the trace moves smoothly between these two, and the nearer one gives the name
            trace = float(np.interp(self.correlation, tuning.CORRELATIONS, (0, tuning.TRACE)))
            regime = Regime.NOISY if trace < tuning.TRACE / 2 else Regime.LOW_NOISE
            # Among many rows, a few will always have begun where they never come again.
            regime = (
                Regime.TRANSIENT if 2 * len(self.transience.left_behind) >= self._rows else regime
            )
        # Long steps would make the policy sure of choices that it meets only once in a rollout.
        noisy = 1.0 if regime is Regime.TRANSIENT else max(1 - trace / tuning.TRACE, 0)
        caution = max(min(tuning.QUICK / max(mixing_time, 1), 1), tuning.LEAST_INERTIA)
        caution = caution if self.lasts and regime is not Regime.MOMENTUM else 1.0
        return Choice(Regime.NOVELTY if self.exploring else regime, trace, noisy, caution)


def is_uninformed(steps: Steps, axes: Axes, endings: int, progress: float) -> bool:
    """Whether the rewards so far are constant, or a cost of the action alone."""
    going = steps.take(~steps.absorbed).last(_MOST_ROWS)
    if endings >= tuning.ENOUGH_ENDINGS or len(going.reward) < 2 or not _persists(going):
        return False
    if going.reward.any() and np.ptp(going.duration):  # the pay for each unit of time then varies
        return False
    reward = going.reward - going.reward[0]
    if not reward.any():
        return True
    if going.reward.max() > 0 or not going.available.all():  # a mask ties the action to the state
        return False
    if 2 * (sum(axes) or 3 * going.action.shape[1]) > max(len(reward), 512):
        return False  # so many terms would fit any rewards
    choices, clipped = going.action[:, : len(axes)], going.action[:, len(axes) :].clip(-1, 1)
    terms = [chosen[:, None] == np.unique(chosen)[:256] for chosen in choices.T]
    if clipped.size:
        terms += [np.ones((len(reward), 1)), clipped, abs(clipped), clipped**2]
    basis = np.hstack(terms).astype(float)
    residual = reward - basis @ np.linalg.lstsq(basis, reward)[0]
    return progress < tuning.NOVELTY_LASTS and bool(
        residual.var() < tuning.UNINFORMED * reward.var()
    )


def correlation(td_error: Floats, group_size: int = 1) -> float:
    """How far successive TD errors are correlated, beyond what chance would give."""
    centred = (td_error - td_error.mean())[-50_000:]
    centred /= max(np.linalg.norm(centred), 1e-300)
    products = (centred[lag:] * centred[:-lag] for lag in range(1, tuning.LAGS + 1))
    return (
        max(sum(part.sum() ** 2 - 2 * group_size * (part**2).sum() for part in products), 0.0)
        ** 0.5
    )


def has_momentum(steps: Steps) -> bool:
    """Whether the actions push something that moves smoothly, as a body does. A season does not."""
    first = np.flatnonzero(steps.follows[:-3] & steps.follows[1:-2] & steps.follows[2:-1])
    change, push = steps.next_observation - steps.observation, np.diff(steps.action, axis=0)
    if len(first) < _FEWEST_STEPS:
        return False
    before, now, after = (change[first + lag] for lag in range(3))
    smooth = (_unit(before) * _unit(now)).sum(0) > tuning.SMOOTH
    pushes = np.hstack([push[first], push[first + 1]])
    pushed = abs(_unit(before - 2 * now + after).T @ _unit(pushes)).max(-1) > tuning.PUSHED
    return bool(smooth.mean() >= tuning.SMOOTH_SHARE and (smooth & pushed).any())


def _persists(steps: Steps) -> bool:
    """Whether an observation says anything of the next. If not, there is nowhere to go."""
    now, then = (part - part.mean(0) for part in (steps.observation, steps.next_observation))
    return bool(((now * then).sum(0) > tuning.PERSISTENCE * (now**2).sum(0) + 1e-300).any())


def _unit(columns: Floats) -> Floats:
    """Centre and scale the columns, so that their products are correlations."""
    centred = columns - columns.mean(0)
    return centred / np.linalg.norm(centred, axis=0).clip(1e-300)
