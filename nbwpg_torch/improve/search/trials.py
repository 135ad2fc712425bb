"""Playing several sets of a rule's values side by side, on the same random numbers.

These scores only steer the search. They have no intervals, and no run reports them.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.keywords import Values

_WARM, _SHORTEST = 0.2, 20  # the share of a rollout that belongs to its start, and its least steps
_MOST_ENTRIES = 100_000  # of the steps that are held at once, so that they stay in the cache


class Scores(NamedTuple):
    values: Floats  # [seeds, candidates, 1 + M] the reward and the measures
    steps: int
    are_totals: bool  # of an episode, and not rates


def scores_of(
    collector: Collector,
    rule: FunctionPolicy,
    candidates: Sequence[Values],
    seeds: int,
    steps: int,
    seed: int,
    traits: Traits,
    are_totals: bool,
) -> Scores | None:
    """From at most `steps` steps, or None if they are too few. Copies that must step together may
    add to the `seeds`."""
    count = len(candidates)
    group = math.gcd(collector.together, count) if collector.largest_group > 1 else 1
    each = collector.together // group  # the seeds that are played at once
    rounds = -(-seeds // each)
    length, year = steps // (count * rounds * each), _year_of(traits)
    if (length := length - length % year) < 1:
        return None
    warm = 0 if year > 1 else int(_WARM * min(length, traits.episode_length or length))
    jobs = [
        (candidates[first : first + group], seed + turn * each)
        for turn in range(rounds)
        for first in range(0, count, group)
    ]
    rates, totals, ended, taken = zip(
        *collector.map(partial(_play, rule, length, warm), jobs), strict=True
    )
    are_totals = are_totals or any(ended)
    table = np.reshape(totals if are_totals else rates, (rounds, count // group, each, group, -1))
    return Scores(table.swapaxes(1, 2).reshape(rounds * each, count, -1), sum(taken), are_totals)


def least_length(traits: Traits) -> int:
    """The fewest steps in which a candidate can show anything."""
    return max(_SHORTEST, traits.episodes.longest, _year_of(traits))


def _year_of(traits: Traits) -> int:
    """The steps that must be played whole, since a part of a season says little of the rest."""
    return max(traits.episode_length * (traits.has_calendar or traits.replays), 1)


def _play(
    rule: FunctionPolicy,
    length: int,
    warm: int,
    collector: Collector,
    job: tuple[Sequence[Values], int],
) -> tuple[Floats, Floats, bool, int]:
    """[L, 1 + M] each copy's rates and its totals for an episode; whether any ended; the steps."""
    (candidates, seed), copies, spaces = job, collector.copies, collector.envs.spaces
    collector.envs.share_seeds(len(candidates))
    collector.restart(seed)
    policy, width = rule.with_values(*candidates), spaces.action_count + spaces.observation_size
    piece = copies * max(_MOST_ENTRIES // copies // (1 if spaces.is_finite else width), 16)
    late = so_far = finished = np.zeros(1)
    episodes, left, ended = np.zeros((copies, 1)), length * copies, False
    while left >= copies:
        batch = collector.collect(policy, min(piece, left), NEVER)
        table, left = (
            np.column_stack([batch.duration, batch.reward, batch.measures]),
            left - len(batch.age),
        )
        own = collector.owners == np.arange(copies)[:, None]  # [L, N]
        late = late + (own & (batch.age >= warm)) @ table
        # An episode that is still going when the steps end is left out, if there was any other.
        ends = (own & (batch.absorbed | batch.cut))[:, ::-1].cumsum(1)[:, ::-1]
        if ends.any():
            finished = np.where(ends[:, :1] > 0, so_far + (own & (ends > 0)) @ table, finished)
        so_far, episodes = so_far + own @ table, episodes + ends[:, :1]
        ended |= bool(batch.absorbed.any())
    totals = np.where(episodes > 0, finished / episodes.clip(1), so_far)
    late = np.where(late[:, :1] > 0, late, so_far)
    return late[:, 1:] / late[:, :1].clip(1e-300), totals[:, 1:], ended, length * copies - left
