"""The only way to measure policies: on fresh steps, and with common random numbers."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.opening import open_collector, open_sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.analysis import analyse
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.evaluation.estimators.estimate import Pair
from nbwpg_torch.evaluation.estimators.settling import Doubt
from nbwpg_torch.evaluation.measurement import Measurement, difference
from nbwpg_torch.evaluation.playing import SHORT_SHARE, Player, Spend, schedule, stride_for
from nbwpg_torch.evaluation.returns import returns_of
from nbwpg_torch.policies.policy import Policy

_LEAST_STEPS = 16_000  # after some episodes, for the long run of a task that never ends
_GROWTH = (1, 4, 16)  # of those steps, while more of them could settle the figures


class Budget(NamedTuple):
    """What each policy is given."""

    steps: int = 0  # at most
    seeds: Sequence[int] = (0,)  # one for each run of a batch
    for_bias: float = SHORT_SHARE  # the share of the steps that goes to short rollouts
    length: int = 0  # that rollouts should reach, even if there must then be fewer of them
    # Another policy's warm-up, which this one takes too if it can. The biases are then sums over
    # the same steps, and their common noise cancels.
    shared_warm: int = 0
    # In place of `steps`: play this many episodes, and then as many steps as the figures need.
    episodes: int = 0
    max_steps: int | None = None  # in one of those
    # For each run, the largest TD errors that its policy is known to meet, below 0 and above. They
    # widen an interval where the steps are too few to meet such rare outcomes.
    surprises: Sequence[Pair] = ()
    caution: float = 1.0  # times by which differences' intervals widen, for looking more than once
    spend: Spend = lambda steps: None


def evaluate(problem: Problem, policies: Mapping[str, Policy], budget: Budget) -> Comparison:
    """Measure each policy, and its difference from the first."""
    (comparison,) = evaluate_runs(problem, policies, budget)
    return comparison


def evaluate_runs(
    problem: Problem,
    policies: Mapping[str, Policy],
    budget: Budget,
    rivals: Mapping[str, str] | None = None,
) -> list[Comparison]:
    """The same for each run of a batch. Only tables on a model come in batches of more than one.

    A policy that has two names is played once. Each is set against the first, unless `rivals`
    names another.
    """
    measure, traits = _after_episodes if budget.episodes else _measure, problem.traits
    found: dict[Policy, list[Measurement]] = dict.fromkeys(policies.values(), [])  # noqa: RUF024
    for policy in found:
        view = policy.view or problem.spaces.rule_view()
        seen = problem if view == problem.spaces.view else problem.seen_as(view)
        # The fast path for tables draws other random numbers, so it would undo the pairing.
        found[policy], traits = measure(seen, policy, budget, traits, alone=len(found) == 1)
    comparisons = []
    for run in zip(*map(found.__getitem__, policies.values()), strict=True):
        named = dict(zip(policies, run, strict=True))
        bases = {name: named.get((rivals or {}).get(name, ""), run[0]) for name in named}
        differences = {k: difference(named[k], base, budget.caution) for k, base in bases.items()}
        comparisons.append(Comparison(problem.with_traits(traits), named, differences))
    return comparisons


def _measure(
    problem: Problem, policy: Policy, budget: Budget, traits: Traits, alone: bool
) -> tuple[list[Measurement], Traits]:
    """One measurement for each run, and `traits` with what these steps add."""
    copies = schedule(budget.steps, 1, problem.traits, least=budget.length).replications
    is_table = policy.chances() is not None
    stride = 1 if is_table else stride_for(problem, budget.steps)
    if alone and is_table:
        sampler = open_sampler(problem, budget.seeds, copies)
    else:
        sampler = open_collector(problem, budget.seeds[0], copies)
    with closing(sampler):
        if budget.steps < sampler.copies:
            raise InputError(f"--steps must be at least {sampler.copies} for this environment.")
        plan = schedule(
            budget.steps, sampler.copies, problem.traits, budget.for_bias, budget.length
        )
        player = Player(sampler, problem.spaces, policy, budget.spend, budget.shared_warm, stride)
        traces = player.play(budget.steps, plan)
        limit, traits = sampler.episodes.limit, sampler.added_to(traits)
    pairs = zip(traces, budget.surprises or [(0.0, 0.0)] * len(traces), strict=True)
    found = [analyse(problem, *pair, limit, budget.shared_warm, stride) for pair in pairs]
    return [replace(x, steps=player.steps, activity=player.activity()) for x in found], traits


def _after_episodes(
    problem: Problem, policy: Policy, budget: Budget, traits: Traits, alone: bool
) -> tuple[list[Measurement], Traits]:
    (seed,) = budget.seeds
    returns = returns_of(problem, policy, budget.episodes, seed, budget.max_steps)
    continuing = not returns.any_terminated or problem.conventions.on_terminal == "restart"
    played = round(returns.episodes * returns.mean_length)
    steps = max(played, _LEAST_STEPS * continuing, traits.episode_length, problem.vector_size, 32)
    for attempt, growth in enumerate(_GROWTH):
        stream = int(np.random.SeedSequence([seed, attempt]).generate_state(1, np.uint64)[0])
        more = budget._replace(steps=steps * growth, seeds=[stream])
        (found,), traits = _measure(problem, policy, more, traits, alone)
        if found.doubt in (None, Doubt.TIME_LIMIT):
            break
    return [replace(found, returns=returns)], traits
