"""Whether a run that was given no budget should learn for longer."""

from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.evaluation.measurement import are_alike, lead
from nbwpg_torch.policies.networks.actor import Snapshot
from nbwpg_torch.runs import defaults
from nbwpg_torch.runs.results.progress import late_rise
from nbwpg_torch.runs.run import Run

_GROWTH, _MOST_LEARNED = 3, 10_000_000  # from one budget to the next, and the largest
_MOST_GROWTH = 12  # times the first budget
_FAR_AHEAD = 4.0  # standard errors. A smaller lead is cheaper to widen than to measure.
_TRIAL = 0.125  # of the budget, for each policy


def review(run: Run) -> None:
    """Raise the budget, if the policy is still improving or may yet beat the user's rule."""
    steps, first = _GROWTH * run.ledger.total, defaults.usual_steps(run.problem)
    if steps > min(_MOST_GROWTH * first, _MOST_LEARNED):
        return
    before = run.ledger.taken
    if _is_rising(run) or _may_yet_beat_the_rule(run):
        run.candidates["finished"] = Snapshot.of(run.learner.parameters)
        # Amid noise, a short run ends sure of its actions in rare states that it has hardly seen,
        # and more steps cannot undo that. A table has no such trouble, and keeps its counts.
        is_set = run.problem.traits.is_random and not run.learner.critic.has_table
        (run.begin_afresh if is_set else run.extend)(steps)
    elif spent := run.ledger.taken - before:  # the closing stages must keep their steps
        run.set_budget(run.ledger.total + spent)


def _is_rising(run: Run) -> bool:
    """Under limits, the learner's own figures follow their prices."""
    totals = bool(run.problem.traits.latest_ending)
    return not run.problem.limits and bool(late_rise(run.history, run.learner.evaluate(), totals))


def _may_yet_beat_the_rule(run: Run) -> bool:
    """Unless it is far ahead, or is known to equal either the rule or its own last policy."""
    rule = run.rule_to_beat or run.rules.baseline
    if not rule or run.problem.limits or run.learner.critic.has_table:
        return False
    seeds = [run.seed_for("review", run.ledger.taken)]
    budget = Budget(int(_TRIAL * run.ledger.total), seeds, for_bias=0, spend=run.spend)
    ours = run.played(Snapshot.of(run.learner.parameters), False, budget)
    ahead, error = lead(ours, theirs := run.measured(rule, budget))
    if ahead > _FAR_AHEAD * error or are_alike(ours, theirs):
        return False
    last = run.candidates.get("finished")
    return not (last and are_alike(ours, run.played(last, False, budget)))
