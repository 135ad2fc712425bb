"""A run as a plain list of stages. Each draws on the ledger, and may propose a candidate.

Whatever the proposers claim, the run reports only what `measure` finds on fresh steps.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace

from nbwpg_torch.actor_critic.loop import Iteration
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.probing.refusals import refuse_wrong_sign
from nbwpg_torch.envs.spaces.masks import JointMask
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.evaluate import Budget, evaluate_runs
from nbwpg_torch.improve.bias_phase import BiasPhase
from nbwpg_torch.improve.cloning import cloned
from nbwpg_torch.policies.labelling import labelled
from nbwpg_torch.policies.network import NetworkPolicy
from nbwpg_torch.policies.networks.actor import Parameters, flat_parameters
from nbwpg_torch.policies.networks.build import take_weights
from nbwpg_torch.policies.transfer import TransferredPolicy
from nbwpg_torch.runs import bias_stages, defaults
from nbwpg_torch.runs.pacing import first_guess
from nbwpg_torch.runs.run import Run
from nbwpg_torch.runs.selection import (
    break_ties,
    choose,
    fall_back,
    keep_if_best,
    keep_if_more_bias,
    keep_if_peak,
    meet_limits,
)

Stage = Callable[[Run], None]
_LEAST_PREVIEW, _LEAST_SURVEY = 512, 100  # steps
_FEW_COPIES = 8  # for cloning and the survey, so that each gets far from the start
_MOST_ENTRIES = 2_000_000  # in the survey's masks


def probe(run: Run) -> None:
    """Find the problem's traits, and the settings that follow from them."""
    if run.config.minutes and not run.config.steps:
        run.config = first_guess(run.problem, run.config, run.spend)
    run.problem, run.config = defaults.probed(run.problem, run.config, run.own_module, run.spend)
    run.settle()


def preview(run: Run) -> None:
    """Play the baseline briefly, for the curves, and so that a fault in it shows early."""
    if run.rules.baseline and run.ledger.shares.preview >= _LEAST_PREVIEW:
        budget = Budget(run.ledger.shares.preview, [run.seed_for("preview")], spend=run.spend)
        found = run.measured(run.rules.baseline, budget)
        run.preview = {"gain": found.gain.estimate, "bias": found.bias.estimate}


def clone(run: Run) -> None:
    """Fit the first policy to the user's rule."""
    if not (rule := run.rules.start):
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
    if not is_copy:  # an exact copy is the better candidate, but is too sure to learn from
        run.propose("clone", run.start)


def learn(run: Run) -> None:
    """The actor-critic."""
    learner, ledger = run.learner, run.ledger
    bias_stages.steer(run)
    while learner.iteration < learner.plan.iterations:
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
    """Note where the policy and the baseline differ, for the report."""
    problem, ledger, run.survey = run.problem, run.ledger, None
    steps = min(
        ledger.shares.survey, ledger.left // 4, _MOST_ENTRIES // problem.spaces.action_count
    )
    if not run.rules.baseline or steps < _LEAST_SURVEY + run.learner.sampler.copies:
        return
    policy = NetworkPolicy(run.learner.parameters, problem.spaces, run.draws)
    with closing(open_collector(problem, run.seed_for("survey"), _FEW_COPIES)) as collector:
        run.spend(steps)
        with suppress(InputError):  # a rule need have no answer in states that it never reaches
            run.survey = labelled(collector, policy, run.rules.baseline, steps)


def measure(run: Run) -> None:
    """Spend all that is left on the returned policy, and on the baseline."""
    learner, ledger = run.learner, run.ledger
    surprises = learner.critic.surprises(learner.evaluate())
    policies = {"baseline": run.rules.baseline} if run.rules.baseline else {}
    policies["policy"] = run.policy(learner.parameters, run.draws)
    seeds = [(seed + ledger.taken + 1) % 2**64 for seed in run.seeds]
    budget = Budget(ledger.left // len(policies), seeds, surprises=surprises, spend=run.spend)
    run.results = evaluate_runs(run.problem, policies, budget)
    run.problem = run.results[0].problem


OPENING: Sequence[Stage] = (preview, clone)
CLOSING: Sequence[Stage] = (
    break_ties,
    meet_limits,
    choose,
    fall_back,
    bias_stages.guard,
    survey,
    measure,
)


def begin(run: Run) -> None:
    """The stages before learning. Any mistake in the settings or the rules shows by their end."""
    play(run, probe)
    _open(run)


def finish(run: Run) -> None:
    """Learn, and then close the run, unless more steps than are left have already done that."""
    try:
        play(run, learn)
    except JointMask as fault:
        _begin_jointly(run, fault, run.learner.plan.due(run.learner.iteration + 1))
        play(run, learn)
    left, copies = run.ledger.left, run.learner.sampler.copies
    together = copies if run.problem.vector_size or run.problem.pool else 1  # those step at once
    least = max(
        run.ledger.shares.measure // 2, copies // 2, together * (1 + bool(run.rules.baseline))
    )
    if run.learner.plan.reserve and left >= least and left > run.offered * bool(run.results):
        run.propose("learned", run.learner.parameters)
        run.draws = False
        play(run, *CLOSING)
        run.offered = left


def play(run: Run, *stages: Stage) -> None:
    for stage in stages:
        run.ledger.stage = stage.__name__
        stage(run)


def _open(run: Run) -> None:
    due = run.ledger.taken + run.ledger.shares.before_learning
    try:
        play(run, *OPENING)
    except JointMask as fault:
        return _begin_jointly(run, fault, due)
    run.open_learner()


def _begin_jointly(run: Run, fault: JointMask, due: int) -> None:
    """Begin again with one softmax, which can obey a mask on combinations of the action's axes.

    The stage that met that mask is charged up to `due`, since its last steps went uncounted.
    """
    spaces, ledger = run.problem.spaces, run.ledger
    ledger.spend(max(due - ledger.taken, 0))
    share = 1 - ledger.taken / max(ledger.total - sum(ledger.shares), 1)
    if spaces.layout or spaces.actions.plain_outputs != "joint" or share <= 0:
        raise fault
    run.close()
    doubt = (
        f"A mask on combinations first came after up to {ledger.taken:,} steps, and learning had "
        "to begin again. Return that mask from reset() too, to save those steps."
    )
    problem = run.problem.seen_as(spaces.view._replace(outputs="joint", gate=False))
    run.problem = problem.with_traits(problem.traits._replace(mask_doubt=doubt))
    run.candidates, run.peak, run.bias_phase = {}, [], BiasPhase()
    run.settle()
    _open(run)
    run.replan(ledger.total, math.ceil(share * run.learner.plan.iterations))


def _record(run: Run, iteration: Iteration) -> None:
    at, traits = iteration.evaluation, run.learner.rollouts.traits
    if not run.regimes or run.regimes[-1]["name"] != at.regime:
        began = run.ledger.taken if run.regimes else 0
        run.regimes.append({"name": at.regime.value, "from_step": began})
    run.ledger.spend(iteration.steps)
    run.history.append([float(x[0]) for x in (at.gain, at.bias, iteration.step.length)])
    # The network critic's own bias is skewed by the caution and the optimism of its endings.
    if not run.learner.critic.has_table and traits.episodes.terminated:
        levels = run.learner.critic.levels(iteration.parameters)
        run.history[-1][1] = float(levels.values[0] if levels.are_totals else at.bias[0])
    episodes, absorbs = traits.episodes, run.problem.conventions.on_terminal == "absorb"
    traits = traits._replace(
        longest_episode=max(episodes.limit, episodes.longest),
        latest_ending=episodes.longest * absorbs,
    )
    run.problem, run.results, run.draws = replace(run.problem, traits=traits), [], False
    refuse_wrong_sign(run.problem)  # a rare cost may have escaped the probe
