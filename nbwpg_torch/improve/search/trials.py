"""Playing several sets of a rule's values side by side, on the same random numbers.

These scores only steer the search. They have no intervals, and no run reports them.
"""

import math
from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.improve.search.direct import DirectPlay, Unusual, can_play_directly
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.keywords import Values

_WARM, _SHORTEST = 0.2, 20  # the share of a rollout that belongs to its start, and its least steps
_MOST_ENTRIES = 100_000  # of the steps that are held at once, so that they stay in the cache
_NEEDED = attrgetter("follows", "age", "absorbed", "cut", "duration", "reward", "measures")


class Scores(NamedTuple):
    values: Floats  # [seeds, candidates, 1 + M] the reward and the measures
    steps: int
    are_totals: bool  # of an episode, and not rates
    is_usual: bool  # whether the next trial may be played directly


class _Played(NamedTuple):
    rates: Floats  # [L, 1 + M] for each copy
    totals: Floats  # likewise, for an episode
    steps: int
    has_ended: bool = False  # whether any episode has
    is_usual: bool = True


def scores_of(
    collector: Collector,
    rule: FunctionPolicy,
    candidates: Sequence[Values],
    seeds: int,
    steps: int,
    seed: int,
    traits: Traits,
    are_totals: bool,
    directly: bool,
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
    rates, totals, taken, ended, usual = zip(
        *collector.map(partial(_play, rule, length, warm, directly), jobs), strict=True
    )
    are_totals = are_totals or any(ended)
    table = np.reshape(totals if are_totals else rates, (rounds, count // group, each, group, -1))
    table = table.swapaxes(1, 2).reshape(rounds * each, count, -1)
    return Scores(table, sum(taken), are_totals, all(usual))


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
    directly: bool,
    collector: Collector,
    job: tuple[Sequence[Values], int],
) -> _Played:
    (candidates, seed), envs = job, collector.envs
    envs.share_seeds(len(candidates))
    collector.restart(seed)
    policy = rule.with_values(*candidates)
    if not (directly and can_play_directly(envs, rule)):
        return _collected(policy, length, warm, collector)
    play = DirectPlay(envs, policy)
    try:
        late, whole = play.sums(length, warm)
    except Unusual:
        collector.restart(seed)
        again = _collected(policy, length, warm, collector)
        return again._replace(steps=play.steps + again.steps, is_usual=False)
    return _Played(_rates(late, whole), whole[:, 1:], play.steps)


def _collected(policy: FunctionPolicy, length: int, warm: int, collector: Collector) -> _Played:
    copies, width = collector.copies, len(collector.envs.conventions.measures.columns)
    piece = max(_MOST_ENTRIES // copies // (2 + width), 16)
    late = so_far = finished = np.zeros(1)
    episodes, left, ended = np.zeros((copies, 1)), length * copies, False
    while left >= copies:
        # Only these columns are kept, since the observations and masks of many rows are large.
        steps = (_NEEDED(collector.step(policy, NEVER)) for _ in range(min(piece, left // copies)))
        is_real, age, absorbed, cut, *columns = map(np.array, zip(*steps, strict=True))
        table, left = np.dstack(columns).swapaxes(0, 1), left - int(is_real.sum())  # [L, T, 2 + M]
        # An episode that is still going when the steps end is left out, if there was any other.
        ends = (is_real & (absorbed | cut))[::-1].cumsum(0)[::-1]
        weights = is_real.T[:, None] * np.stack([age >= warm, ends > 0, is_real]).transpose(2, 0, 1)
        after_warm_up, until_ending, whole = (weights.astype(float) @ table).swapaxes(0, 1)
        finished = np.where(ends[0, :, None] > 0, so_far + until_ending, finished)
        late, so_far, episodes = late + after_warm_up, so_far + whole, episodes + ends[0, :, None]
        ended |= bool((absorbed & is_real).any())
    totals = np.where(episodes > 0, finished / episodes.clip(1), so_far)
    taken = length * copies - left
    return _Played(_rates(late, so_far), totals[:, 1:], taken, ended, not episodes.any())


def _rates(late: Floats, whole: Floats) -> Floats:
    """From [L, 2 + M] sums, of which the first is the time."""
    late = np.where(late[:, :1] > 0, late, whole)
    return late[:, 1:] / late[:, :1].clip(1e-300)
