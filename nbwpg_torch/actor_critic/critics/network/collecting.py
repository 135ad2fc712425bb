"""How the network critic wants its steps collected: how long rollouts are, and which are twins."""

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.workers.shards import SHARD_SIZE, SHARDS
from nbwpg_torch.mdp.model import Integers


def rollout_lengths(
    sampler: Collector, steps: int, mixing_time: float, leash: int, has_events: bool
) -> Integers:
    """[L] each rollout is about twice as long as the last, so no chain is too slow for them.

    The copies are out of step with each other, and where nothing else restarts them, some keep
    visiting the start.
    """
    limit = sampler.envs.time_limit  # its author knows how long the task takes to unfold
    least = min(limit, tuning.LONGEST_FIRST) if limit else tuning.FIRST_ROLLOUT
    usual = max(least, steps / sampler.copies / 2, has_events * tuning.MIXINGS * mixing_time)
    lengths = min(usual, leash or usual) * np.linspace(
        *tuning.STAGGER, -(-sampler.copies // sampler.twins)
    )
    if not (limit or sampler.episodes.ended):
        short = lengths[1 :: tuning.RESTARTERS]
        short[:] = short.clip(max=max(tuning.SHORT_ROLLOUT, tuning.MIXINGS * mixing_time))
    return lengths.astype(np.int64).repeat(sampler.twins)[: sampler.copies]


def next_leash(leash: int, steps: Steps, progress: float) -> int:
    """The longest rollout while the policy is or has lately been unstable, and otherwise 0.

    Among many rows, some run away under the first policies, and would drown all the rest.
    """
    going = steps.age >= tuning.SHORTEST_LEASH // 4
    age, reward = steps.age[going], steps.reward[going]
    if progress > tuning.LEASHED or len(age) < 2 or not np.ptp(reward) * np.ptp(age):
        return 0
    if np.corrcoef(age, reward)[0, 1] < -tuning.RUNAWAY:
        longest = min(leash or tuning.FIRST_ROLLOUT, tuning.FIRST_ROLLOUT)
        return max(int(longest * tuning.LEASH_CHANGE[0]), tuning.SHORTEST_LEASH)
    return int(leash * tuning.LEASH_CHANGE[1])


def twins_for(sampler: Collector) -> int:
    """As many as leave several groups, and as fit in one worker's share of the copies."""
    if sampler.has_calendar or sampler.ignores_seed:
        return 1
    return int(np.clip(sampler.copies // SHARDS, 1, SHARD_SIZE))
