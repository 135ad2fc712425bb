"""A run's last steps: choosing the policy that it returns, and measuring that on fresh ones."""

from contextlib import closing
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from nbwpg_torch.assessment.difference import difference, entry
from nbwpg_torch.assessment.measure import Measurement, measure, measure_on
from nbwpg_torch.assessment.playing import likeliest_in_table, likeliest_on_vectors, likeliest_rule
from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.critics.table.critic import TableCritic
from nbwpg_torch.errors import InputError
from nbwpg_torch.optim import ties
from nbwpg_torch.policies.actor import Policies, SampledChoices
from nbwpg_torch.policies.parts import distribution_of
from nbwpg_torch.policies.scores import scores_at
from nbwpg_torch.rollouts.collector import Collector
from nbwpg_torch.rollouts.rules import labelled
from nbwpg_torch.rollouts.samplers import open_sampler
from nbwpg_torch.training.goals import selection
from nbwpg_torch.training.goals.imitation import taking
from nbwpg_torch.training.goals.landing import landed
from nbwpg_torch.training.goals.switching import switched
from nbwpg_torch.training.state import State

_DEAR = 20.0  # at this many times their prices, the limits alone set a step's direction
_COPIES, _MOST_ENTRIES = 8, 2_000_000  # of the survey
_LEAST_TRIAL = 100  # steps of each copy


def close(run: State) -> None:
    """Spend the steps that are left on the final policies, unless more have measured them."""
    steps, budget = run.plan.steps - run.env_steps, run.budget
    earlier = run.measurements[0]["offered"] if run.measurements else 0
    copies, sides = run.sampler.copies, 2 if run.rules.baseline else 1
    each = copies if run.task.is_vector or run.task.pool else 1  # those step all at once
    if steps <= earlier or steps < max(budget.measuring // 2, copies // 2, sides * each):
        return
    at = run.evaluate()
    surprises = run.critic.surprises(at)
    run.sampler.close()  # a simulator may allow only one instance at a time
    is_start = _choose(run, at, steps)
    run.survey = _survey(run)
    records = _measured(run, surprises)
    run.measurements = [record | {"offered": steps, "is_start": is_start} for record in records]


def _choose(run: State, at: Evaluation, left: int) -> bool:
    """Set the run's parameters to the chosen ones. It tells whether they are those of its start."""
    kept, limits, budget = run.kept, run.prices.limits, run.budget
    scale = min(left / max(budget.reserve, 1), 1.0)  # a run that was extended may have less left

    def trial(policies: Policies, steps: float, luck: int) -> Measurement:
        rule, seed = likeliest_rule(policies, run.task.spaces), run.seed_for("trial", luck + 1)
        found = measure_on(run.task, rule, int(scale * steps), seed, run.known(), for_bias=False)
        run.env_steps += found.steps
        return found

    wins, least = True, _LEAST_TRIAL * (run.sampler.copies if run.task.is_vector else 1) / scale
    if not isinstance(at.choices, SampledChoices):
        if kept.theta is not None:
            allowance = float(ties.gain_given_up(at) + at.gain_error * (not limits))
            wins = selection.beats_in_table(run.policies, kept, run.critic, run.prices, allowance)
    else:
        if budget.landing >= 35 * least:
            move = _tighter(run)
            run.theta = landed(run.policies, move, at.choices, trial, budget.landing, limits)
        if kept.is_start and budget.duel >= 2 * least:
            wins = selection.beats_in_trials(run.policies, kept, trial, budget.duel, limits)
    if not wins:
        run.theta = kept.restore(run.actor).theta
    binds = bool(limits) and any(run.prices.settled())
    moved = binds and not at.choices.sampled and _switch(run, at)
    return kept.is_start and not (wins or moved)


def _switch(run: State, at: Evaluation) -> bool:
    """Use the room that is left inside a limit that binds. It tells whether the policy changed."""
    table, before = getattr(run.critic, "table", run.critic), selection.Kept()
    assert isinstance(table, TableCritic)
    before.keep(run.policies)
    actions = switched(table, present := table.likeliest(run.policies), run.prices)
    if (actions == present).all():
        return False
    policies = Policies(run.actor, taking(run.policies, run.task.spaces, at.choices, actions))
    # A network may fail to fit them.
    if better := selection.beats_in_table(policies, before, table, run.prices):
        run.theta = policies.theta
    return better


def _tighter(run: State) -> Tensor:
    """[1, P] the step that the optimiser would take if only the limits mattered."""
    run.critic.charge(_DEAR * run.prices.charges)
    at = run.evaluate()
    run.critic.charge(run.prices.charges)
    scores = scores_at(run.actor, run.theta, at.choices)
    step = deepcopy(run.optimiser).step(run.theta, scores, at, run.plan.iterations - 1)
    return step.theta - run.theta


def _survey(run: State) -> list[Tensor]:
    task, rule, copies = run.task, run.rules.baseline, min(run.config.copies or _COPIES, _COPIES)
    steps = min(
        run.budget.survey,
        (run.plan.steps - run.env_steps) // 4,
        _MOST_ENTRIES // task.spaces.action_count,
    )
    if not rule or steps < _LEAST_TRIAL + run.sampler.copies:
        return []
    run.env_steps += steps
    with closing(open_sampler(task, [run.seed_for("survey")], copies, stepwise=True)) as collector:
        assert isinstance(collector, Collector)
        try:
            batch = labelled(collector, likeliest_rule(run.policies, task.spaces), rule, steps)
        except InputError:  # a rule need have no answer in states that it never reaches itself
            return []
    return [torch.tensor(x) for x in (batch.observation, batch.action, batch.log_prob)]


def _measured(run: State, surprises: list[tuple[float, float]]) -> list[dict[str, Any]]:
    task, steps, known = run.task, run.plan.steps - run.env_steps, run.known()
    seeds = [(seed + run.env_steps + 1) % 2**64 for seed in run.seeds]
    if rule := run.rules.baseline:
        ours, theirs = (
            measure_on(task, each, steps // 2, seeds[0], known, surprises[0])
            for each in (likeliest_rule(run.policies, task.spaces), rule)
        )
        run.env_steps += ours.steps + theirs.steps
        return [ours.record() | {"baseline": entry(theirs, difference(ours, theirs), task)}]
    if task.spaces.is_finite:
        logits = run.policies.logits.detach().numpy()
        behaviour: Any = likeliest_in_table(logits, run.sampler.available)
    else:
        behaviour = likeliest_on_vectors(run.policies, distribution_of(task.spaces))
    found = measure(task, behaviour, steps, seeds, known, surprises)
    run.env_steps += found[0].steps
    return [each.record() for each in found]
