"""Environments whose course is set by the time since the reset: recorded series and seasons.

Short rollouts would show only the first days of such an environment, however many there were.
"""

from typing import Any

import numpy as np

from nbwpg_torch.envs.collection.experience import Steps, causes_and_effects, unexplained
from nbwpg_torch.mdp.model import Floats, Integers

_FEWEST_AGES, _SHARED = 8, 0.2  # the share of the noise that rollouts must have in common


def follows_a_calendar(batch: Any) -> bool:
    """Whether rollouts agree at equal ages, in an input or in their noise, whatever they do."""
    age = batch.age.ravel()
    counts = np.bincount(age)
    if (ages := int(np.sum(counts > 1))) < _FEWEST_AGES:
        return False
    rows = counts[age] > 1
    if isinstance(batch, Steps):
        fixed = _share_by_age(batch.observation[rows], age[rows]) > 1 - 1e-9
        course = batch.observation[np.unique(age, return_index=True)[1]][:, fixed]
        # Rollouts already outlast a cycle that has come round, such as a week.
        moved = abs(course - course[:1]).sum(1) > 1e-6
        going_on = np.ptp(course[len(course) // 2 :], axis=0).any()
        if going_on and moved[moved.argmax() :].all():
            return True
    # Differences leave out what a rough fit misses of a smooth course.
    noise = np.diff(unexplained(*causes_and_effects(batch)), axis=0)
    rows = (rows & (age > 2))[1:]
    chance = 5 * np.sqrt(2 * ages) / max(rows.sum() - ages, 1)
    return rows.sum() > 4 * ages / 3 and bool(
        (_share_by_age(noise[rows], age[1:][rows]) > _SHARED + chance).any()
    )


def _share_by_age(columns: Floats, age: Integers) -> Floats:
    """[D] the share of each column's variance that age explains, beyond what chance would."""
    _, group, counts = np.unique(age, return_inverse=True, return_counts=True)
    means = np.zeros((len(counts), columns.shape[1]))
    np.add.at(means, group, columns / counts[group, None])
    within = np.square(columns - means[group]).sum(0) / max(len(age) - len(counts), 1)
    whole = columns.var(0)
    return np.where(whole > 1e-20, 1 - within / whole.clip(1e-20), 0.0)
