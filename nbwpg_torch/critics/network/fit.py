"""From a window of steps to v_b, v_1 and their advantages."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.critics.network.events import Events
from nbwpg_torch.critics.network.features import Features
from nbwpg_torch.critics.network.regimes import Choice
from nbwpg_torch.critics.network.twins import Twins
from nbwpg_torch.critics.network.values import Caution, LeastSquaresTD, Smoother
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.rollouts.experience import Steps

_SHORTEST_VALUE_TRACE, _EVENTS_VALUE_TRACE = 0.6, 0.9
# Without noise, and amid it. There the last values steady the fit, so the ridge can be slight. It
# must be: in a slow chain, the differences that decide an action are a tiny part of the values.
_INERTIA, _RIDGE = (0.002, 0.15), (1e-4, 3e-7)
# Each fit looks about 1 / inertia steps further ahead than the last, and a busy queue needs
# thousands. So where events take the noise out, the inertia falls with it, down to this share.
_LEAST_INERTIA = 1 / 30
_NOISE_RANGE = 0.3, 10  # of one state's noise, beside the mean
# Less noise allows bolder steps, by at most this factor: with twins, and with events.
_BOLDEST = 10**0.5, 10.0


class Fit(NamedTuple):
    """The values at the window's N steps. Pairs of columns are for the bias and the next term."""

    values: Floats  # [N, 2] v_b and v_1
    advantages: Floats  # [N, 2]
    returns: Floats  # [N, 2] what the features should predict
    td_error: Floats  # [N] of v_b
    noise: Floats  # [N] its usual size there, before any luck is taken out
    at_start: float  # v_b
    mixing_time: float
    noisy: float  # 1 if the TD errors are the environment's noise, and 0 if the values are at fault
    ridge: float  # that it was fitted with
    left: float  # the share of the TD errors' variance that is left once luck is taken out
    shrunk: float  # and that of the advantages' mean size
    boldness: float  # how much longer that lets a step be


class Luck(NamedTuple):
    """The ways of taking it out. At most one is in use."""

    twins: Twins | None
    events: Events | None
    left: float  # as in the last fit


def fit_values(
    steps: Steps,
    ratio: Floats,
    features: Features,
    start: Tensor,
    choice: Choice,
    horizon: int,
    luck: Luck,
) -> Fit:
    """`ratio` [N] is pi over the behaviour, and `start` [1, F] the features that endings lead to.

    The values look at most about `horizon` steps ahead.
    """
    (_, trace, noisy), (twins, events, _), prior = choice, luck, features.prior
    here, breaks = features(steps.observation), features(steps.next_observation[~steps.follows])
    breaks[torch.from_numpy(steps.absorbed[~steps.follows])] = start
    smooth, value_trace = Smoother(here), max(trace, _SHORTEST_VALUE_TRACE)
    caution = Caution(
        slowest=1 / horizon,
        inertia=(1 - noisy) * _INERTIA[0] + noisy * _INERTIA[1],
        ridge=_RIDGE[0] ** (1 - noisy) * _RIDGE[1] ** noisy,
    )
    change, swing, emphasis = None, np.zeros(len(ratio)), np.ones(len(ratio))
    if events:
        change, swing = events.outlook(steps, features, here, prior[:, 0])
        # Long queues have steep values and large errors, and must not decide the fit for all.
        value_trace, emphasis = _EVENTS_VALUE_TRACE, _relative(smooth, swing) ** -2
        caution = caution._replace(inertia=caution.inertia * max(luck.left**0.5, _LEAST_INERTIA))
    system = LeastSquaresTD(
        steps, here, breaks, ratio, value_trace, caution, emphasis, twins, change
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
    if events:
        shrunk = size(td_b) / size(raw)
        left = shrunk**2
    elif twins:
        before = size(advantages[:, 0])
        advantages, surplus = (twins.less_luck(x, noise) for x in (advantages, surplus))
        own, shrunk = twins.less_luck(td_b[:, None], noise)[:, 0], size(advantages[:, 0]) / before
        left = (own / noise).var() / max((td_b / noise).var(), 1e-300)
    return Fit(
        values=values,
        advantages=advantages,
        returns=values + surplus,
        td_error=td_b,
        noise=noise,
        at_start=system.value(weights, start)[0],
        # v_1 sums v_b for as long as it takes to fade.
        mixing_time=2 * values[:, 1].std() / max(v_b.std() * steps.duration.mean(), 1e-300),
        noisy=noisy,
        ridge=caution.ridge,
        left=left,
        shrunk=shrunk,
        boldness=min(max(left, 1e-300) ** -0.5, _BOLDEST[bool(events)]),
    )


def _relative(smooth: Smoother, sizes: Floats) -> Floats:
    """[N] how large `sizes` usually are in each state, beside their mean."""
    return smooth(sizes / (sizes.mean() + 1e-300)).clip(*_NOISE_RANGE)
