"""Taking the seasons out of the rewards, where an environment follows a calendar."""

import numpy as np

from nbwpg_torch.mdp.model import Floats, Integers

_KNOTS = 12  # of a line through the rewards, which then follows a sine to within 2%


def seasonal_part(reward: Floats, duration: Floats, age: Integers) -> Floats:
    """[N] the slow course of the rewards over the time since the reset, with a mean of zero.

    No action changes that time, so taking this off the rewards leaves every advantage as it was.
    But the values no longer span a whole season's pay, beside which an action's worth is lost.
    """
    place = age / max(age.max(), 1) * _KNOTS
    hats = (1 - abs(place[:, None] - np.arange(_KNOTS + 1))).clip(0)
    excess = reward - reward.sum() / max(duration.sum(), 1e-300) * duration
    return hats @ np.linalg.lstsq(hats.T @ hats, hats.T @ excess)[0]
