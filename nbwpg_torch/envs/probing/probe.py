"""Finding out a problem's traits from a few random steps, before anything depends on them."""

from contextlib import closing
from dataclasses import replace

from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.probing.copies import check_copies
from nbwpg_torch.envs.probing.seeds import check_seeds
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.policies.policy import RandomPolicy

_COPIES_CHECK, _SEEDS_CHECK = 20, 200  # the most steps in each play of those checks


def probe_copies(problem: Problem, budget: int) -> tuple[Problem, int]:
    """The problem with its traits, and the steps that finding them took."""
    length = min(_COPIES_CHECK, int(budget**0.5) // 10)
    found = check_copies(problem, problem.most_copies or 2, length)
    traits = problem.traits._replace(
        is_random=found.is_random, shares_state=found.shared, observation_scaler=found.rescales
    )
    most = 1 if found.shared else problem.most_copies
    return replace(problem, traits=traits, most_copies=most), found.steps


def probe(problem: Problem) -> Problem:
    """With all the traits that random steps can show."""
    if not problem.make:
        return problem
    problem = problem if problem.has_view else problem.seen_as(problem.spaces.rule_view())
    problem, _ = probe_copies(problem, 10**6)
    with closing(open_collector(problem, 0, 1)) as collector:
        seeding = check_seeds(collector, RandomPolicy(), _SEEDS_CHECK * collector.copies)
        traits = collector.added_to(problem.traits)
    return problem.with_traits(
        traits._replace(
            ignores_seed=seeding.ignores_seed,
            replays=seeding.replays,
            has_calendar=traits.has_calendar or seeding.replays,
        )
    )
