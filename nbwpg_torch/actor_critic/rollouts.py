"""Collecting what a critic asks for, as far as the environment allows."""

import time
from typing import Any

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Request, Sampling
from nbwpg_torch.envs.collection.endings import MANY_EPISODES
from nbwpg_torch.envs.collection.sampler import NEVER, Sampler
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.envs.workers.shards import SHARD_SIZE, SHARDS
from nbwpg_torch.mdp.model import Integers


class Rollouts:
    """The learner's only link to the environment. `traits` grow with every batch."""

    def __init__(
        self,
        sampler: Sampler,
        traits: Traits,
        is_unknown: bool,
        fixed_length: Integers | None,
        is_varied: bool = False,
    ) -> None:
        """`is_unknown` is true of a user's environment, whose episodes may end late."""
        self.sampler, self.traits = sampler, sampler.added_to(traits)
        self._is_unknown, self._fixed_length, self._is_varied = is_unknown, fixed_length, is_varied
        self.seconds = 0.0  # that collecting has taken
        self.longest = 0  # the length of rollouts that the last batch allowed

    def sampling(self, budget: int) -> Sampling:
        sampler, traits, on_offer = self.sampler, self.traits, 1
        # Copies that shared a seed would share their arguments too, and show few parts of a range.
        if traits.is_random and not (traits.has_calendar or traits.ignores_seed or self._is_varied):
            # There must be several groups, and each must fit in one worker's share of the copies.
            on_offer = int(np.clip(sampler.copies // SHARDS, 1, SHARD_SIZE))
        on_offer = min(on_offer, sampler.largest_group)
        latest = sampler.starts, sampler.owners
        return Sampling(
            budget, sampler.copies, traits, sampler.group_size, on_offer, *latest, self._is_varied
        )

    def collect(self, request: Request, steps: int, iteration: int, taken: int) -> Any:
        """About that many steps. The run has `taken` others already."""
        sampler, began = self.sampler, time.perf_counter()
        if self.traits.has_calendar:  # rollouts then seldom end, so tables take batches in turn
            sampler.next_table()
        sampler.share_seeds(request.group_size)
        lengths = self.lengths(request, iteration, taken)
        experience = sampler.collect(request.policy, max(steps, sampler.copies), lengths)
        self.seconds += time.perf_counter() - began
        self.longest = int(lengths.max())
        self.traits = sampler.added_to(self.traits)
        return experience

    def lengths(self, request: Request, iteration: int, taken: int) -> Integers:
        """The request's, unless the user or the environment calls for others."""
        if self._fixed_length is not None:
            return self._fixed_length
        if self.traits.has_calendar:
            return self._whole_episodes(taken)
        # A chain that mixes quickly may still end late, which short rollouts would never show.
        may_end = self._is_unknown and self.traits.episodes.ended < MANY_EPISODES
        if may_end and iteration % tuning.PROBE_EVERY == 1:
            return np.maximum(request.rollout_length, tuning.PROBE)
        return request.rollout_length

    def _whole_episodes(self, taken: int) -> Integers:
        """[L] lengths that let rollouts run to the environment's own end, spread over the calendar.

        The first copy is never cut. Until it shows where the end lies, the rest trail behind it.
        """
        copies, age = self.sampler.copies, self.sampler.age
        place = np.arange(copies) / copies
        if not (length := self.traits.episodes.limit or self.traits.time_limit):
            horizon = np.maximum(taken / copies * (1 - place), 32)
        else:
            behind = (age[0] - age) / length - place
            in_place = abs((behind + 0.5) % 1 - 0.5) <= 0.5 / copies
            horizon = np.where(in_place, NEVER, age + 1 + (place * length - age[0] - 1) % length)
        return np.append(NEVER, horizon[1:].astype(np.int64))
