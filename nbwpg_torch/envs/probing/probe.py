"""Finding out a problem's traits from a few random steps, before anything depends on them."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.experience import as_transitions, causes_and_effects
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.generators import seeded_generators
from nbwpg_torch.envs.probing.calendar import follows_a_calendar
from nbwpg_torch.envs.probing.copies import check_copies
from nbwpg_torch.envs.probing.refusals import refuse_unsound_copies, refuse_wrong_sign
from nbwpg_torch.envs.probing.seeds import check_seeds
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.policies.policy import RandomPolicy

# The most steps in one play of each check. A small budget gives them a few percent in all.
_COPIES_CHECK, _SEEDS_CHECK, _CALENDAR_CHECK = 20, 200, 1_000
_CLEARLY = 6.0  # standard errors, since there may be thousands of pairs
_ROLLOUTS, _SHORTEST = 8, 16  # of the calendar's check: their number, and their steps


def probe(
    problem: Problem,
    budget: int,
    spend: Callable[[int], None] = lambda steps: None,
    wants_row_rewards: bool = False,
) -> Problem:
    """The problem with its traits, unless they are refused. `budget` is for the work to follow."""
    if not problem.is_model and (problem.conventions.measures.keys or wants_row_rewards):
        problem = _with_arrays(problem, wants_row_rewards, spend)
    if not problem.make:
        refuse_wrong_sign(problem)
        return problem.with_traits(problem.traits._replace(is_random=True))
    with seeded_generators(0) as used:
        found, shared = _checked(problem, budget, spend), used()
    if not shared or problem.vector_size:
        return found
    # Its copies now get generators of their own, which changes what the checks show.
    traits = problem.traits._replace(shared_generators=shared)
    return _checked(problem.with_traits(traits), budget, spend)


def _checked(problem: Problem, budget: int, spend: Callable[[int], None]) -> Problem:
    seen = replace(problem, pool=None)
    seen = seen if seen.has_view else seen.seen_as(seen.spaces.rule_view())
    length = min(_COPIES_CHECK, int(budget**0.5) // 10)
    traits, steps = check_copies(seen, problem.most_copies or 2, length)
    spend(steps)
    refuse_unsound_copies(problem.with_traits(traits))
    with closing(open_collector(seen, 0, 1)) as collector:
        each = min(budget // 100, max(_SEEDS_CHECK, _SHORTEST * collector.copies))
        if each >= max(5, collector.copies):
            traits, steps = check_seeds(collector, traits, each)
            spend(steps)
        if not traits.has_calendar:
            steps = min(budget // 30, max(_CALENDAR_CHECK, _SHORTEST * collector.copies))
            traits = _after_rollouts(collector, traits, steps, spend)
        traits = collector.added_to(traits)
    refuse_wrong_sign(problem.with_traits(traits))
    return replace(
        problem, traits=traits, most_copies=1 if traits.shares_state else problem.most_copies
    )


def _with_arrays(
    problem: Problem, wants_row_rewards: bool, spend: Callable[[int], None]
) -> Problem:
    """One step shows which of the measures have rows."""
    blind = replace(problem.measuring(()), pool=None).seen_as(problem.spaces.rule_view())
    with closing(open_collector(blind, 0, 1)) as collector:
        collector.step(RandomPolicy(), NEVER)
        spend(collector.copies)
    arrays = problem.conventions.measures.shown_by(collector.envs.info, wants_row_rewards)
    problem = problem.with_traits(problem.traits._replace(arrays=arrays))
    for limit in problem.limits:
        limit.by_row(problem.conventions.measures)  # it refuses a limit on rows that are not there
    return problem


def _after_rollouts(
    collector: Collector, traits: Traits, steps: int, spend: Callable[[int], None]
) -> Traits:
    if steps < _SHORTEST * max(collector.copies // 2, 2):
        return traits
    collector.restart()
    batch = collector.collect(RandomPolicy(), steps, np.array([max(steps // _ROLLOUTS, _SHORTEST)]))
    spend(len(batch.age))
    spaces = collector.envs.spaces
    batch = as_transitions(batch, spaces.observation_size) if spaces.is_finite else batch
    return traits._replace(
        has_calendar=follows_a_calendar(batch), actions_matter=_actions_matter(batch)
    )


def _actions_matter(batch: Any) -> bool:
    """Whether random actions go with the reward, or with a change in the observation."""
    causes, effects = causes_and_effects(batch)
    width = effects.shape[1] - 1
    actions, effects = causes[:, width:], effects - np.pad(causes[:, :width], ((0, 0), (0, 1)))
    actions, effects = (x - x.mean(0) for x in (actions, effects))
    # Where actions have no effect, each sum of products is about normal, with this spread.
    spread = np.sqrt(np.square(actions).T @ np.square(effects))
    return bool((abs(actions.T @ effects) > _CLEARLY * spread + 1e-9).any())
