"""Finding out what an environment's seed does, by playing its first steps three times."""

import numpy as np

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.experience import Steps, causes_and_effects, unexplained
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.policies.policy import RandomPolicy

_ENOUGH_REPEATS = 10
_UNEXPLAINED = 0.2  # the share of its variance that makes a series look random


def check_seeds(collector: Collector, traits: Traits, steps: int) -> tuple[Traits, int]:
    """Play one seed twice and another once, for `steps` steps each. It also gives the total."""
    plays, draws = [], []
    for seed in (0, 0, 1):
        collector.random = np.random.default_rng(seed)
        collector.restart()
        collector.random, collector.moments = np.random.default_rng(2), 0  # for the same actions
        before = collector.envs.random_state()
        plays.append(collector.collect(RandomPolicy(), steps, NEVER))
        draws.append((before, collector.envs.random_state()))
    first, again, other = plays
    ignores_seed = not all(map(np.array_equal, first, again))
    # An environment whose random events are rare shows none in so few steps, but it draws for them.
    uses_seed = draws[0][0] != draws[0][1] != draws[2][1]
    same = not (ignores_seed or uses_seed) and all(map(np.array_equal, first, other))
    replays = same and _looks_random(first)
    calendar = traits.has_calendar or replays
    traits = traits._replace(ignores_seed=ignores_seed, replays=replays, has_calendar=calendar)
    return traits, sum(len(play.age) for play in plays)


def _looks_random(play: Steps) -> bool:
    """Whether the outcomes depend on more than the observation and the action.

    Otherwise the environment is merely deterministic, and it is right that seeds change nothing.
    """
    causes, effects = causes_and_effects(play)
    distinct = len(np.unique(causes, axis=0))
    if len(np.unique(np.c_[causes, effects], axis=0)) > distinct:
        return True
    if len(causes) - distinct >= _ENOUGH_REPEATS or play.observation.ndim == 1:
        return False
    # Where nothing repeats, randomness shows as a large part that is neither explained nor smooth.
    residual = unexplained(causes, effects)
    rough = np.median(abs(np.diff(residual, axis=0)), axis=0) > 0.3 * residual.std(0)
    return bool((rough & (residual.var(0) > _UNEXPLAINED * effects.var(0))).any())
