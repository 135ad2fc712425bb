"""A run's last steps: choosing the policy that it returns, and measuring that on fresh ones."""

from contextlib import closing
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.critics.table.critic import TableCritic
from nbwpg_torch.actor_critic.scores import scores_at
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.samplers import open_sampler
from nbwpg_torch.errors import InputError
from nbwpg_torch.evaluation.comparison import difference, entry
from nbwpg_torch.evaluation.evaluate import Measurement, measure, measure_on
from nbwpg_torch.evaluation.playing import likeliest_in_table, likeliest_on_vectors, likeliest_rule
from nbwpg_torch.improve import choosing
from nbwpg_torch.improve.cloning import taking
from nbwpg_torch.improve.margins import landed
from nbwpg_torch.improve.switching import switched
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.function import labelled
from nbwpg_torch.policies.networks.actor import Parameters, SampledChoices
from nbwpg_torch.runs.run import State

_DEAR = 20.0  # at this many times their prices, the limits alone set a step's direction
_COPIES, _MOST_ENTRIES = 8, 2_000_000  # of the survey
_LEAST_TRIAL = 100  # steps of each copy


def close(run: State) -> None:
    """Spend the steps that are left on the final policies, unless more have measured them."""
    steps, budget = run.plan.steps - run.env_steps, run.budget
    earlier = run.measurements[0]["offered"] if run.measurements else 0
    copies, sides = run.sampler.copies, 2 if run.rules.baseline else 1
    each = copies if run.problem.is_vector or run.problem.pool else 1  # those step all at once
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

    def trial(parameters: Parameters, steps: float, luck: int) -> Measurement:
        rule, seed = likeliest_rule(parameters, run.problem.spaces), run.seed_for("trial", luck + 1)
        found = measure_on(run.problem, rule, int(scale * steps), seed, run.known(), for_bias=False)
        run.env_steps += found.steps
        return found

    wins, least = True, _LEAST_TRIAL * (run.sampler.copies if run.problem.is_vector else 1) / scale
    if not isinstance(at.choices, SampledChoices):
        if kept.theta is not None:
            allowance = float(ties.gain_given_up(at) + at.gain_error * (not limits))
            wins = choosing.beats_in_table(run.parameters, kept, run.critic, run.prices, allowance)
    else:
        if budget.landing >= 35 * least:
            move = _tighter(run)
            run.theta = landed(run.parameters, move, at.choices, trial, budget.landing, limits)
        if kept.is_start and budget.duel >= 2 * least:
            wins = choosing.beats_in_trials(run.parameters, kept, trial, budget.duel, limits)
    if not wins:
        run.theta = kept.restore(run.actor).theta
    binds = bool(limits) and any(run.prices.settled())
    moved = binds and not at.choices.sampled and _switch(run, at)
    return kept.is_start and not (wins or moved)


def _switch(run: State, at: Evaluation) -> bool:
    """Use the room that is left inside a limit that binds. It tells whether the policy changed."""
    table, before = getattr(run.critic, "table", run.critic), choosing.Kept()
    assert isinstance(table, TableCritic)
    before.keep(run.parameters)
    actions = switched(table, present := table.likeliest(run.parameters), run.prices)
    if (actions == present).all():
        return False
    parameters = Parameters(
        run.actor, taking(run.parameters, run.problem.spaces, at.choices, actions)
    )
    # A network may fail to fit them.
    if better := choosing.beats_in_table(parameters, before, table, run.prices):
        run.theta = parameters.theta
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
    problem, rule, copies = (
        run.problem,
        run.rules.baseline,
        min(run.config.copies or _COPIES, _COPIES),
    )
    steps = min(
        run.budget.survey,
        (run.plan.steps - run.env_steps) // 4,
        _MOST_ENTRIES // problem.spaces.action_count,
    )
    if not rule or steps < _LEAST_TRIAL + run.sampler.copies:
        return []
    run.env_steps += steps
    with closing(
        open_sampler(problem, [run.seed_for("survey")], copies, stepwise=True)
    ) as collector:
        assert isinstance(collector, Collector)
        try:
            batch = labelled(collector, likeliest_rule(run.parameters, problem.spaces), rule, steps)
        except InputError:  # a rule need have no answer in states that it never reaches itself
            return []
    return [torch.tensor(x) for x in (batch.observation, batch.action, batch.log_prob)]


def _measured(run: State, surprises: list[tuple[float, float]]) -> list[dict[str, Any]]:
    problem, steps, known = run.problem, run.plan.steps - run.env_steps, run.known()
    seeds = [(seed + run.env_steps + 1) % 2**64 for seed in run.seeds]
    if rule := run.rules.baseline:
        ours, theirs = (
            measure_on(problem, each, steps // 2, seeds[0], known, surprises[0])
            for each in (likeliest_rule(run.parameters, problem.spaces), rule)
        )
        run.env_steps += ours.steps + theirs.steps
        return [ours.record() | {"baseline": entry(theirs, difference(ours, theirs), problem)}]
    if problem.spaces.is_finite:
        logits = run.parameters.logits.detach().numpy()
        behaviour: Any = likeliest_in_table(logits, run.sampler.available)
    else:
        behaviour = likeliest_on_vectors(run.parameters, distribution_of(problem.spaces))
    found = measure(problem, behaviour, steps, seeds, known, surprises)
    run.env_steps += found[0].steps
    return [each.record() for each in found]
