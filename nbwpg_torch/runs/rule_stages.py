"""The stages that tune the user's rule, and that decide whether anything has clearly beaten it."""

from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic import ties
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.measures import ROW_REWARDS
from nbwpg_torch.envs.spaces.rows import count_of
from nbwpg_torch.errors import InputError, note
from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.evaluation.measurement import Measurement, are_alike, lead
from nbwpg_torch.evaluation.playing import most_steps
from nbwpg_torch.improve.choosing import Measure, beats_in_trials, duel, leads_overall
from nbwpg_torch.improve.search.ranges import parse_ranges
from nbwpg_torch.improve.search.scopes import Scopes
from nbwpg_torch.improve.search.search import POPULATION, Search
from nbwpg_torch.improve.search.trials import Scores, least_length, scores_of
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.keywords import Values
from nbwpg_torch.policies.returned import tabulated
from nbwpg_torch.runs.run import Run, can_play
from nbwpg_torch.runs.selection import choose_in_table

_MOST_TOGETHER = 200  # numbers in one search
_FEWEST_TRIALS = 4
_MORE_ROUNDS, _GROWTH = 3, 4  # of a trial where no budget was given, and of their steps
_FOR_BIAS = 0.25  # of a trial's steps, where a tie in gain could be shown


class _Rehearsed(Exception):
    """The search's first trial is over."""


def open_search(run: Run) -> None:
    if not run.config.ranges:
        return
    problem, ranges = run.problem, parse_ranges(run.config.ranges)
    measures, by_row = problem.conventions.measures, [x.key for x in ranges if x.each]
    rows = measures.arrays.get(ROW_REWARDS) or count_of(problem.spaces.action)
    if by_row and rows < 2:
        raise InputError(
            f"{by_row[0]} needs rows: an action with a number for each, a choice of one, or "
            f"info[{ROW_REWARDS!r}]. The action space is {problem.spaces.action}."
        )
    scopes, own = Scopes(ranges, rows, measures, problem.limits), run.rule("rule").keywords.defaults
    steps, seed = run.ledger.shares.tune, run.seed_for("search") % 2**32
    run.search = Search(scopes, own, seed, steps, least_length(problem.traits))


def rehearse(run: Run) -> None:
    """Play the search's first trial, so that a mistake shows before anything is stored."""
    assert run.search
    scopes, defaults = run.search.scopes, run.rule("rule").keywords.defaults
    if any(x.each for x in scopes.ranges) and not scopes.by_row():
        advice = (
            f"To tune each row on its own, send its share of the reward in info[{ROW_REWARDS!r}], "
            "and each limit's measure as an array."
        )
        if (count := len(run.search.point)) > _MOST_TOGETHER:
            raise InputError(
                f"One search can tune {_MOST_TOGETHER} numbers, and these are {count:,}. {advice}"
            )
        note(f"All {count} numbers must be tuned together, which takes many more steps. {advice}")
    for name, low, high, _ in (x for x in scopes.ranges if x.is_whole):
        if isinstance(defaults.get(name), float):
            note(f"{name} gets whole numbers. For fractions, write its range as {low}.0:{high}.0.")
    lanes = max(POPULATION, run.problem.vector_size)
    if run.ledger.shares.tune < (
        least := _FEWEST_TRIALS * lanes * least_length(run.problem.traits)
    ):
        steps = 1.2 * least * run.ledger.total / max(run.ledger.shares.tune, 1)
        raise InputError(f"Tuning this rule needs --steps {float(f'{steps:.2g}'):.0f} or more.")

    def stop(scores: Scores) -> None:
        raise _Rehearsed

    with suppress(_Rehearsed):
        _search(run, run.rule("rule"), stop)


def tune(run: Run) -> None:
    """The rehearsal has checked that the rule keeps no state, which would cost time here."""
    assert run.search
    rule = run.rule("rule")
    tuned = [each.name for each in run.search.scopes.ranges]
    _search(run, FunctionPolicy(rule.function, run.problem, rule.name, None, tuned), run.watch)


def confirm(run: Run) -> None:
    """Keep the user's own values, unless the tuned ones clearly beat them."""
    assert run.search
    is_better = not can_play(run.rule("rule"))
    if not is_better and run.own_values() != run.search.values:
        ours, theirs = (partial(run.measured, run.rule(name)) for name in ("tuned", "rule"))
        is_better = _beats(run, ours, theirs, has_margin=False)
    run.best_rule = run.returned = "tuned" if is_better else "rule"


def choose(run: Run) -> None:
    """Go back to the rule, or to the copy of a start, unless training has clearly beaten it."""
    learner, rule = run.learner, run.rule_to_beat
    if "clone" not in run.candidates:
        return
    if run.problem.spaces.is_finite:
        keeps = not _beats_in_table(run, rule)
    else:
        ours = partial(run.played, run.candidates[run.favourite], run.draws)
        theirs: Measure = partial(run.played, run.candidates["clone"], False)
        theirs = partial(run.measured, rule) if rule else theirs
        spare = 0 if run.config.may_grow else run.ledger.shares.measure
        keeps = not _beats(run, ours, theirs, run.best_rule == "tuned", _tolerance(run), spare)
    if keeps and not rule:
        run.favourite, run.draws = "clone", False
    run.returned = (run.best_rule if keeps else "") or "learned"
    learner.theta = run.candidates[run.favourite].restore(learner.actor).theta


def _search(run: Run, rule: FunctionPolicy, watch: Callable[[Scores], None]) -> None:
    search, ledger = run.search, run.ledger
    assert search
    problem = run.problem.seen_as(run.problem.spaces.rule_view())
    run.returned, run.results = "tuned", []

    def play(candidates: Sequence[Values], seeds: int, part: float) -> Scores | None:
        left = ledger.shares.tune - ledger.spent.get("tune", 0)
        if run.config.only_tune:  # it also has what the earlier stages have left
            left = ledger.left - ledger.shares.after_tuning
        lanes = len(candidates) * max(seeds, problem.vector_size // len(candidates))
        steps = max(int(part * left), lanes * least_length(problem.traits))
        seed, are_totals = run.seed_for("tune", len(search.trials)) % 2**30, search.are_totals
        if steps > left:
            return None
        # A direct trial that has to be played again must not use up the steps of the result.
        directly = search.is_usual and bool(search.trials) and 3 * steps <= ledger.left
        scores = scores_of(
            collector, rule, candidates, seeds, steps, seed, problem.traits, are_totals, directly
        )
        run.spend(scores.steps if scores else 0)
        return scores

    with closing(open_collector(problem, 0, POPULATION)) as collector:
        search.run(play, watch)


def _beats(
    run: Run,
    ours: Measure,
    theirs: Measure,
    has_margin: bool,
    tolerance: float = 0.0,
    spare: int = 0,
) -> bool:
    """As in `beats_in_trials`. A lead that is not yet clear may take half of the `spare` steps."""
    if not (steps := run.ledger.share() // 2):
        return False

    def trial(steps: int) -> tuple[Measurement, Measurement]:
        seeds = [run.seed_for(run.ledger.stage, run.ledger.taken)]
        return duel(
            ours, theirs, Budget(steps, seeds, _FOR_BIAS * bool(tolerance), spend=run.spend)
        )

    found, has_noise = trial(steps), not run.problem.traits.replays
    for _ in range(_MORE_ROUNDS * run.config.may_grow * has_noise):
        (ahead, error), steps = lead(*found), _GROWTH * steps
        is_known = abs(ahead) > tuning.SIGNIFICANCE * error or are_alike(*found)
        if is_known or steps > most_steps(run.problem):
            break
        run.set_budget(run.ledger.total + 2 * steps)
        found = trial(steps)
    if beats_in_trials(*found, run.problem.bounds, has_margin, tolerance):
        return True
    more = min(spare, run.ledger.left) // 4
    is_open = has_noise and lead(*found)[0] > 0 and not (are_alike(*found) or run.problem.limits)
    return is_open and 2 * more >= steps and leads_overall(found, trial(more))


def _tolerance(run: Run) -> float:
    """The gain that a better bias may cost, if the learner has looked for one."""
    if run.learner.critic.has_table and run.config.objective == "barrier":
        return float(ties.tolerance(run.learner.evaluate(), run.config.tie_tolerance))
    return run.bias_phase.stakes.tolerance * (run.favourite == "bias")


def _beats_in_table(run: Run, rule: FunctionPolicy | None) -> bool:
    """A table values both on the steps that it has. Under limits, their margins decide."""
    learner, favourite = run.learner, run.favourite
    if run.draws:  # the table has proved wrong, and trials have chosen these draws
        return True
    choose_in_table(run, "clone")
    if run.favourite == "clone":
        run.favourite = favourite if rule else "clone"
        return False
    critic: Any = learner.critic
    with run.candidates["clone"].in_use(learner.actor) as clone:
        theirs = critic.likeliest(clone)
    table = tabulated(rule, run.interface()) if rule else None
    ours = run.candidates[favourite].restore(learner.actor)
    at, limited = critic.evaluate(ours), bool(run.problem.limits)
    return ties.is_ahead(at, critic.likeliest(ours), theirs if table is None else table, limited)
