"""From a window of steps to v_b, v_1 and their advantages."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.network.by_row import ByRow
from nbwpg_torch.actor_critic.critics.network.common_noise import CommonNoise
from nbwpg_torch.actor_critic.critics.network.events import Events
from nbwpg_torch.actor_critic.critics.network.features import Features
from nbwpg_torch.actor_critic.critics.network.regimes import Choice
from nbwpg_torch.actor_critic.critics.network.values import Caution, LeastSquaresTD, Smoother
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.mdp.model import Floats


class Fit(NamedTuple):
    """The values at the window's N steps. Pairs of columns are for the bias and the next term."""

    values: Floats  # [N, 2] v_b and v_1
    advantages: Floats  # [N, 2]
    returns: Floats  # [N, 2] what the features should predict
    td_error: Floats  # [N] of v_b
    surprise: Floats  # [N] the same, before any variance reduction
    noise: Floats  # [N] the usual size of that in each state
    focus: Floats | None  # [N] with events, how much each step's change in value matters
    at_start: float  # v_b
    mixing_time: float
    noisy: float  # 1 if the TD errors are the environment's noise, and 0 if the values are at fault
    ridge: float  # that it was fitted with
    left: float  # the share of the TD errors' variance that is left after variance reduction
    shrunk: float  # and that of the advantages' mean size
    boldness: float  # how much longer that lets a step be
    rows: "Fit | None" = None  # of each row's own chain, where this is their sum

    def summed(self, by_row: ByRow) -> "Fit":
        """Of the total reward, from the fit of the rows' chains."""
        columns = "values", "advantages", "returns", "td_error", "surprise"
        sums: Any = {name: by_row.apart(getattr(self, name)).sum(1) for name in columns}
        noise = np.linalg.norm(by_row.apart(self.noise), axis=1)
        return self._replace(**sums, noise=noise, at_start=by_row.rows * self.at_start, rows=self)

    @property
    def unit_share(self) -> float:
        """The advantages' mean size, as a share of the unit by which a step measures them."""
        return max(self.boldness * self.shrunk, 1e-12)


class Reduction(NamedTuple):
    """The ways to reduce the variance of the TD errors. At most one is in use."""

    common: CommonNoise | None
    events: Events | None
    left: float  # as in the last fit


def fit_values(
    steps: Steps,
    ratio: Floats,
    features: Features,
    start: Tensor,
    choice: Choice,
    horizon: int,
    reduction: Reduction,
) -> Fit:
    """`ratio` [N] is pi over the behaviour, and `start` [1, F] the features that endings lead to.

    The values look at most about `horizon` steps ahead.
    """
    (_, trace, noisy, _), (common, events, _), prior = choice, reduction, features.prior
    here, breaks = features(steps.observation), features(steps.next_observation[~steps.follows])
    breaks[torch.from_numpy(steps.absorbed[~steps.follows])] = start
    smooth, caution = Smoother(here), _caution(choice, horizon)
    is_transient = choice.regime is Regime.TRANSIENT
    value_trace = tuning.TRACE if is_transient else max(trace, tuning.NOISY_VALUE_TRACE)
    change, swing, emphasis = None, np.zeros(len(ratio)), np.ones(len(ratio))
    if events:
        change, swing = events.outlook(steps, features, here, prior[:, 0])
        # Long queues have steep values and large errors, and must not decide the fit for all.
        value_trace, emphasis = tuning.TRACE, _relative(smooth, swing) ** -2
        caution = caution._replace(
            inertia=caution.inertia * max(reduction.left**0.5, tuning.LEAST_INERTIA)
        )
    system = LeastSquaresTD(
        steps, here, breaks, ratio, value_trace, caution, emphasis, common, change
    )
    weights, td_b = system.solve(steps.reward, prior[:, 0])
    v_b = system.value(weights)
    next_weights, td_1 = system.solve(-v_b * steps.duration, prior[:, 1])
    values = np.c_[v_b, system.value(next_weights)]

    def ahead(length: float) -> Floats:
        return np.c_[system.advantage(td_b, length), system.advantage(td_1, length)]

    def size(errors: Floats) -> float:
        return float(abs(errors / noise).mean()) + 1e-300

    # Where the environment's noise outweighs the values' errors, it differs widely by state.
    raw = np.hypot(td_b, swing)
    noise = (raw.mean() + 1e-300) * _relative(smooth, raw) ** noisy
    advantages, surplus, left, shrunk = ahead(trace), ahead(value_trace), 1.0, 1.0
    surprise, focus = td_b, None
    if events:
        shrunk = size(td_b) / size(raw)
        following = np.roll(v_b, -1)
        following[~steps.follows] = system.value(weights, breaks)
        surprise = td_b + following - v_b - system.mean_change(weights)
        moves = steps.follows & (steps.next_observation != steps.observation).any(1)
        left, focus = shrunk**2, moves * (noise.min() / noise) ** 2 if moves.any() else None
    elif common:
        before = size(advantages[:, 0])
        advantages, surplus = (common.removed_from(x, noise) for x in (advantages, surplus))
        own = common.removed_from(td_b[:, None], noise)[:, 0]
        shrunk = size(advantages[:, 0]) / before
        left = (own / noise).var() / max((td_b / noise).var(), 1e-300)
    return Fit(
        values=values,
        advantages=advantages,
        returns=values + surplus,
        td_error=td_b,
        surprise=surprise,
        noise=noise,
        focus=focus,
        at_start=system.value(weights, start)[0],
        # v_1 sums v_b for as long as it takes to fade.
        mixing_time=2 * values[:, 1].std() / max(v_b.std() * steps.duration.mean(), 1e-300),
        noisy=noisy,
        ridge=caution.ridge,
        left=left,
        shrunk=shrunk,
        boldness=_boldness(max(left, 1e-300) ** -0.5, bool(events)),
    )


def _caution(choice: Choice, horizon: int) -> Caution:
    noisy, ridge = choice.noisy, tuning.RIDGE[0] * max(choice.caution, tuning.LEAST_RIDGE)
    inertia = (1 - noisy) * tuning.INERTIA[0] + noisy * tuning.INERTIA[1]
    if choice.regime is Regime.TRANSIENT:  # the first states are few, so they keep more of a ridge
        return Caution(1 / horizon, inertia * choice.caution, tuning.TRANSIENT_RIDGE)
    return Caution(1 / horizon, inertia, ridge ** (1 - noisy) * tuning.RIDGE[1] ** noisy)


def _boldness(quieter: float, has_events: bool) -> float:
    """How much longer a step may be, now that its noise is that many times smaller."""
    further = has_events * min(tuning.EVENTS_TRUST * quieter, tuning.BOLDEST_EVENTS)
    return max(min(quieter, tuning.BOLDEST_SHARED), further)


def _relative(smooth: Smoother, sizes: Floats) -> Floats:
    """[N] how large `sizes` usually are in each state, beside their mean."""
    return smooth(sizes / (sizes.mean() + 1e-300)).clip(*tuning.NOISE_RANGE)
