"""Sharing out a given budget: a pilot shows how many steps the run's comparisons will need."""

from nbwpg_torch.evaluation.estimators.estimate import Pair
from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.evaluation.measurement import SAME, Measurement, lead
from nbwpg_torch.evaluation.playing import most_steps
from nbwpg_torch.policies.policy import Policy
from nbwpg_torch.runs.ledger import least_trial
from nbwpg_torch.runs.run import Run

_DUE, _PILOT, _MOST_MOVED = 0.4, 0.01, 0.2  # of the run. The pilot's share is for each policy.
# The standard errors that a lead must reach, with some to spare, and the least lead that is worth
# the steps. A choice that misses a small lead loses less than the learning that it would cost.
_FOR_CHOICE, _FOR_VERDICT = (3.0, 0.02), (4.5, SAME)


def is_due(run: Run) -> bool:
    """A model is valued exactly, and under limits the verdicts on those come first.

    A run that has tuned its rule has too few steps of learning left to spare any.
    """
    is_early = run.progress < _DUE or not run.bias_phase.is_over  # that phase asks for steps too
    has_question = run.rules.baseline or run.rule_to_beat
    if run.needs is not None or run.config.may_grow or is_early or not has_question:
        return False
    problem, least = run.problem, least_trial(run.problem)
    suits = not (problem.is_model or problem.limits or problem.traits.replays or run.search)
    return suits and _PILOT * run.ledger.total >= max(least, 2 * problem.traits.episode_length)


def pilot(run: Run) -> None:
    """Move steps from learning to the trial against the rule, and to the final figures."""
    ledger, learner, baseline = run.ledger, run.learner, run.rules.baseline
    steps, ledger.stage = min(int(_PILOT * ledger.total), most_steps(run.problem)), "pilot"
    budget = Budget(steps, [run.seed_for("pilot")], spend=run.spend)
    ours, rule = run.policy(learner.parameters, draws=False), run.rule_to_beat
    with run.paused():
        found = {x: run.measured(x, budget) for x in dict.fromkeys((ours, rule, baseline)) if x}

    def lacks(share: int, theirs: Policy | None, policies: int, aim: Pair) -> float:
        each = _needed(found[ours], found[theirs], *aim) if theirs and share else 0
        return min(max(policies * min(each, most_steps(run.problem)) - share, 0), ledger.total)

    shares, measured = ledger.shares, len(found) * (1 + len(run.config.scenarios))
    wanted = {
        "choose": lacks(shares.choose, rule, 2, _FOR_CHOICE),
        "measure": lacks(shares.measure, baseline, measured, _FOR_VERDICT),
    }
    spare = max(min(_MOST_MOVED * ledger.total, (ledger.left - shares.after_learning) / 2), 0)
    part = min(spare / max(sum(wanted.values()), 1), 1) / ledger.total
    run.needs, ledger.stage = {name: part * steps for name, steps in wanted.items()}, "learn"
    run.replan(ledger.total, learner.plan.iterations - learner.iteration)


def _needed(ours: Measurement, theirs: Measurement, errors: float, share: float) -> float:
    """Steps for each, to show the least lead that is likely, or else that `share` of the gain."""
    ahead, error = lead(ours, theirs)
    least = max(abs(ahead) - error, share * abs(theirs.leading.estimate), 1e-100)
    return ours.steps * (errors * error / least) ** 2
