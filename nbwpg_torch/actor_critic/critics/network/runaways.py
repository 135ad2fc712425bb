"""Ending the rollouts whose rewards have run away.

Near overload, a queue grows too slowly for the first, short rollouts to show it. A long rollout
then reaches costs so large that its noise drowns all that the other copies have to teach. It is
cut, and not absorbed, so the values still count all that would have followed.
"""

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Sampling
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.stateful import Stateful


class Runaways(Stateful):
    """Judges each copy by the rewards of the run's first steps, which nothing had time to spoil."""

    saved = ("sums", "longest")

    def __init__(self) -> None:
        self.sums = np.zeros(3)  # of the first rewards, to the powers 0, 1 and 2
        self.longest: Integers = NEVER  # [L] that each copy's rollout may be, in the next batch

    def see(self, steps: Steps, sampling: Sampling) -> None:
        copies, size, self.longest = sampling.copies, sampling.group_size, NEVER
        if self.sums[0] < tuning.UNSPOILED * copies:
            self.sums = self.sums + [(steps.reward**power).sum() for power in range(3)]
            return
        mean, square = self.sums[1:] / self.sums[0]
        # Steady rewards have next to no spread, so their own size stands in for it.
        floor = mean - max(square - mean**2, mean**2) ** 0.5
        group = sampling.owners // size  # copies that share a seed must restart together
        is_lost = np.bincount(group, steps.reward - floor, copies) < 0
        ages = np.zeros(copies, np.int64)
        np.maximum.at(ages, group, steps.age)
        self.longest = np.where(is_lost, ages + 1, NEVER).repeat(size)[:copies]

    def shortened(self, lengths: Integers) -> Integers:
        """A run that is resumed with other copies has begun all their rollouts afresh."""
        return np.minimum(lengths, self.longest) if len(self.longest) == len(lengths) else lengths
