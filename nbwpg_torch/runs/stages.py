"""The main stages of a run. Each draws on the ledger, and may propose a candidate.

Whatever the proposers claim, the run reports only what `measure` finds on fresh steps.
"""

from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.loop import Iteration
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.probing.refusals import refuse_wrong_sign
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.answers import answer
from nbwpg_torch.evaluation.evaluate import Budget, evaluate_runs
from nbwpg_torch.improve.cloning import cloned
from nbwpg_torch.policies.familiar import widened
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.labelling import labelled
from nbwpg_torch.policies.network import NetworkPolicy
from nbwpg_torch.policies.networks.actor import Parameters, flat_parameters
from nbwpg_torch.policies.networks.build import take_weights
from nbwpg_torch.policies.policy import Policy
from nbwpg_torch.policies.transfer import TransferredPolicy
from nbwpg_torch.runs import bias_stages, defaults, pilot, rule_stages
from nbwpg_torch.runs.pacing import first_guess
from nbwpg_torch.runs.run import Run, can_play
from nbwpg_torch.runs.selection import (
    keep_if_best,
    keep_if_more_bias,
    keep_if_peak,
)

_LEAST_PREVIEW, _LEAST_SURVEY = 512, 100  # steps
_FEW_COPIES = 8  # for cloning and the survey, so that each gets far from the start
_FORGOTTEN = 0.3  # of a run. Its first policies roam far beyond what the last one knows.
_MOST_ENTRIES = 2_000_000  # in the survey's masks


def probe(run: Run) -> None:
    """Find the problem's traits, and the settings that follow from them."""
    if run.config.minutes and not run.config.steps:
        run.config = first_guess(run.problem, run.config, run.spend)
    for arguments in run.config.scenarios:
        run.problem.changed(arguments)  # so that a mistake in them shows before training
    start = run.rules.start.view if run.rules.start else None
    run.problem, run.config = defaults.probed(
        run.problem, run.config, run.own_module, run.spend, start
    )
    run.settle()
    rule_stages.open_search(run)


def preview(run: Run) -> None:
    """Play the baseline briefly, for the curves, and so that a fault in it shows early."""
    if run.rules.baseline and run.ledger.shares.preview >= _LEAST_PREVIEW:
        budget = Budget(run.ledger.shares.preview, [run.seed_for("preview")], spend=run.spend)
        found = run.measured(run.rules.baseline, budget)
        run.preview = {"gain": found.gain.estimate, "bias": found.bias.estimate}


def clone(run: Run) -> None:
    """Fit the first policy to the user's rule."""
    if isinstance(rule := run.rules.start, FunctionPolicy):
        run.best_rule = run.best_rule or "rule"
        rule = run.rule(run.best_rule)
    if not rule:
        return
    problem, actor, seed = run.problem, run.start.actor, run.seed_for("clone")
    source = rule.source.trained if isinstance(rule, TransferredPolicy) and rule.view else None
    is_copy = bool(source and rule.view == problem.spaces.view and take_weights(run.module, source))
    run.start = Parameters(actor, flat_parameters(run.module)[None])
    run.propose("clone", run.start)
    copies, share = min(defaults.copies(problem, run.config), _FEW_COPIES), run.ledger.shares.clone
    with closing(open_collector(problem, seed, copies)) as collector:
        for theta, steps in cloned(run.start, collector, rule, share, seed, bool(source)):
            run.start = Parameters(actor, theta)
            run.spend(steps)
    if is_copy:  # an exact copy is the better candidate, but is too sure to learn from
        run.best_rule = "copy"
    else:
        run.propose("clone", run.start)


def learn(run: Run) -> None:
    """The actor-critic."""
    learner, ledger = run.learner, run.ledger
    bias_stages.steer(run)
    while learner.iteration < learner.plan.iterations:
        if pilot.is_due(run):
            pilot.pilot(run)
        _record(run, iteration := learner.iterate(ledger.taken))
        bias_stages.follow(run, iteration.evaluation)
        if ledger.shares.fall_back and not learner.critic.has_table:
            keep_if_peak(run, iteration.parameters)
        if run.problem.limits and learner.critic.has_table:
            keep_if_best(run, iteration.parameters)
        elif (
            learner.critic.has_table and run.config.objective == "barrier" and learner.plan.reserve
        ):
            keep_if_more_bias(run, iteration)
        # Once the critic is sure to stay a table, the steps that were kept for trials are free.
        left = learner.plan.iterations - learner.iteration
        if left and run.shares_for(ledger.total) != ledger.shares:
            run.replan(ledger.total, left)
        run.watch(iteration)
    run.close()  # a simulator may allow only one instance at a time


def survey(run: Run) -> None:
    """Note what the policy and the baseline do where the policy goes, for the report."""
    problem, ledger, run.survey = run.problem, run.ledger, None
    steps = min(
        ledger.shares.survey, ledger.left // 4, _MOST_ENTRIES // problem.spaces.action_count
    )
    teacher = run.rules.baseline or run.returned_rule
    if not teacher or steps < _LEAST_SURVEY + _copies(run):
        return
    policy = run.returned_rule or NetworkPolicy(run.learner.parameters, problem.spaces, run.draws)
    with closing(open_collector(problem, run.seed_for("survey"), _FEW_COPIES)) as collector:
        run.spend(steps)
        with suppress(InputError):  # a rule need have no answer in states that it never reaches
            run.survey = labelled(collector, policy, teacher, steps)


def measure(run: Run) -> None:
    """Spend all that is left on the returned policy, the baseline, and the other candidates.

    A run that was given no budget goes on until it has an answer.
    """
    ledger, policies, scenarios = run.ledger, candidates(run), run.config.scenarios
    surprises = run.learner.critic.surprises(run.learner.evaluate()) if run.has_learner else ()
    seeds = [(seed + ledger.taken + 1) % 2**64 for seed in run.seeds]
    steps = ledger.left // len(set(policies.values())) // (1 + len(scenarios))
    budget = Budget(steps, seeds, surprises=surprises, spend=run.spend)
    problem, rivals = replace(run.problem, vary={}), {"tuned": "rule", "learned": run.best_rule}
    if len(seeds) > 1:  # a batch of runs on one table
        run.results = evaluate_runs(problem, policies, budget, rivals)
    else:
        asked = ["policy"] * run.config.may_grow
        run.results = [answer(problem, policies, budget, scenarios, asked, rivals)]
    run.problem = run.problem.with_traits(run.results[0].problem.traits)
    if ledger.left < 0:
        run.set_budget(ledger.taken)


def candidates(run: Run) -> dict[str, Policy]:
    """All that the run measures, by name. The baseline comes first, and some have two names."""
    policies = {"baseline": run.rules.baseline} if run.rules.baseline else {}
    if run.best_rule in ("rule", "tuned"):
        if can_play(rule := run.rule("rule")):
            policies["rule"] = rule
        if run.search:
            is_same = run.search.values == run.own_values()
            policies["tuned"] = rule if is_same else run.rule("tuned")
    if run.has_learner:
        policies["learned"] = run.policy(run.learner.parameters, run.draws)
    return policies | {"policy": policies.get(run.returned) or policies["learned"]}


def _copies(run: Run) -> int:
    return run.learner.sampler.copies if run.has_learner else run.problem.vector_size


def _observations(run: Run, at: Evaluation) -> Any:
    """Those that the critic now rests on. A table of states holds all that it has ever met."""
    if not run.problem.spaces.is_finite:
        return np.asarray(at.choices.observations)
    is_last = run.learner.iteration == run.learner.plan.iterations
    return run.learner.critic.states_seen() if is_last else None


def _record(run: Run, iteration: Iteration) -> None:
    at, traits = iteration.evaluation, run.learner.rollouts.traits
    if not run.regimes or run.regimes[-1]["name"] != at.regime:
        began = run.ledger.taken if run.regimes else 0
        run.regimes.append({"name": at.regime.value, "from_step": began})
    run.ledger.spend(iteration.steps)
    run.history.append([float(x[0]) for x in (at.gain, at.bias, iteration.step.length)])
    if not run.problem.is_model and (seen := _observations(run, at)) is not None:
        is_early = run.progress < _FORGOTTEN
        run.seen = widened(None if is_early else run.seen, run.problem.spaces, seen)
    # The network critic's own bias is skewed by the caution and the optimism of its endings.
    if not run.learner.critic.has_table and traits.episodes.terminated:
        levels = run.learner.critic.levels(iteration.parameters)
        run.history[-1][1] = float(levels.values[0] if levels.are_totals else at.bias[0])
    episodes, absorbs = traits.episodes, run.problem.conventions.on_terminal == "absorb"
    traits = traits._replace(
        longest_episode=max(episodes.limit, episodes.longest),
        latest_ending=episodes.longest * absorbs,
    )
    run.problem, run.results = replace(run.problem, traits=traits), []
    run.draws, run.returned = False, "learned"
    refuse_wrong_sign(run.problem)  # a rare cost may have escaped the probe
