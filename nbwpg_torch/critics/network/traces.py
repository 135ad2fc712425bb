"""How far ahead the network critic sums its TD errors.

A trace mends errors in the values, but adds up the environment's noise.
"""

import numpy as np

from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.rollouts.experience import Steps

USUAL = 0.9  # where the values' errors outweigh the noise
CORRELATIONS = (0.04, 0.1)  # at which the trace is 0, and at which it is the usual
# Steps, for real-valued pushes. A poor gait can mix quickly, so the least is long too.
_REACH = (30, 50)
_FEWEST_STEPS = 100


def length(steps: Steps, correlation: float, mixing_time: float, is_body: bool) -> float:
    """Noise leaves successive TD errors uncorrelated, and errors in the values do not.

    But so do the policy's own draws, once the values are good. A body is never taken for noisy.
    """
    if steps.action.dtype.kind == "f" and has_momentum(steps):  # or it is as myopic as a discount
        return float(1 - 1 / np.clip(mixing_time / 10, *_REACH))
    return USUAL if is_body else float(np.interp(correlation, CORRELATIONS, (0, USUAL)))


def correlation(td_error: Floats) -> float:
    """How far successive TD errors are correlated, beyond what chance would give."""
    centred = (td_error - td_error.mean())[-50_000:]
    centred /= max(np.linalg.norm(centred), 1e-300)
    products = (centred[lag:] * centred[:-lag] for lag in range(1, 9))
    return max(sum(part.sum() ** 2 - 2 * (part**2).sum() for part in products), 0.0) ** 0.5


def has_momentum(steps: Steps) -> bool:
    """Whether the actions push something that moves smoothly, as a body does. A season does not."""
    first = np.flatnonzero(steps.follows[:-3] & steps.follows[1:-2] & steps.follows[2:-1])
    change, push = steps.next_observation - steps.observation, np.diff(steps.action, axis=0)
    if len(first) < _FEWEST_STEPS:
        return False
    before, now, after = (change[first + lag] for lag in range(3))
    smooth = (_unit(before) * _unit(now)).sum(0) > 0.7
    pushes = np.hstack([push[first], push[first + 1]])
    pushed = abs(_unit(before - 2 * now + after).T @ _unit(pushes)).max(-1) > 0.3
    return bool(smooth.mean() >= 0.25 and (smooth & pushed).any())


def _unit(columns: Floats) -> Floats:
    """Products of these are correlations."""
    centred = columns - columns.mean(0)
    return centred / np.linalg.norm(centred, axis=0).clip(1e-300)
