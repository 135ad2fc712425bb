"""The order in which a run plays its stages, from its probe to its final measurement."""

import math
from collections.abc import Callable, Sequence

from nbwpg_torch.envs.spaces.masks import JointMask
from nbwpg_torch.improve.bias_phase import BiasPhase
from nbwpg_torch.runs import bias_stages, rule_stages
from nbwpg_torch.runs.review import review
from nbwpg_torch.runs.run import Run
from nbwpg_torch.runs.selection import break_ties, fall_back, meet_limits
from nbwpg_torch.runs.stages import candidates, clone, learn, measure, preview, probe, survey

Stage = Callable[[Run], None]
CLOSING: Sequence[Stage] = (
    break_ties,
    meet_limits,
    fall_back,
    bias_stages.guard,
    rule_stages.choose,
)


def begin(run: Run) -> None:
    """The first stages. Any mistake in the settings or the rules shows by their end."""
    play(run, probe, preview)
    if run.search:
        run.ledger.stage = "tune"
        rule_stages.rehearse(run)
    else:
        _open(run)


def finish(run: Run) -> None:
    """Tune and learn, and then close the run, unless more steps than are left have done that."""
    if not (run.has_learner or run.results):
        play(run, rule_stages.tune, rule_stages.confirm)
        if run.config.only_tune:
            return play(run, survey, measure)
        _open(run)
    if run.has_learner:
        _learn_and_close(run)


def _learn(run: Run) -> None:
    try:
        play(run, learn)
    except JointMask as fault:
        _begin_jointly(run, fault, run.learner.plan.due(run.learner.iteration + 1))
        play(run, learn)


def _learn_and_close(run: Run) -> None:
    _learn(run)
    while run.config.may_grow and not run.results:
        play(run, review)
        if run.learner.iteration == run.learner.plan.iterations:
            break
        _learn(run)
    left, copies = run.ledger.left, run.learner.sampler.copies
    together = copies if run.problem.vector_size or run.problem.pool else 1  # those step at once
    plays = (len(candidates(run)) - 1) * (1 + len(run.config.scenarios))
    least = max(run.ledger.shares.measure // 2, copies // 2, together * plays)
    if run.learner.plan.reserve and left >= least and left > run.offered * bool(run.results):
        run.propose("learned", run.learner.parameters)
        run.draws, run.returned = False, "learned"
        play(run, *CLOSING, survey, measure)
        run.offered = left


def play(run: Run, *stages: Stage) -> None:
    for stage in stages:
        run.ledger.stage = stage.__name__
        stage(run)


def _open(run: Run) -> None:
    due = run.ledger.taken + run.ledger.shares.clone
    try:
        play(run, clone)
    except JointMask as fault:
        return _begin_jointly(run, fault, due)
    run.open_learner()


def _begin_jointly(run: Run, fault: JointMask, due: int) -> None:
    """Begin again with one softmax, which can obey a mask on combinations of the action's axes.

    The stage that met that mask is charged up to `due`, since its last steps went uncounted.
    """
    spaces, ledger = run.problem.spaces, run.ledger
    ledger.spend(max(due - ledger.taken, 0))
    share = 1 - ledger.taken / max(
        ledger.total - ledger.shares.after_learning - ledger.shares.clone, 1
    )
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
