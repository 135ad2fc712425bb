"""The stages that decide which policy a run returns, and the candidates kept for them."""

from functools import partial
from typing import Any

from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.loop import Iteration
from nbwpg_torch.envs.workers.shards import SHARDS
from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.evaluation.measurement import Measurement
from nbwpg_torch.improve.choosing import beats_in_table
from nbwpg_torch.improve.falling_back import (
    Contender,
    fallback,
    has_fallen,
    has_slipped,
    regains,
    sure_level,
)
from nbwpg_torch.improve.margins import within_limits
from nbwpg_torch.improve.switching import with_switches
from nbwpg_torch.policies.network import NetworkPolicy
from nbwpg_torch.policies.networks.actor import Parameters, Snapshot
from nbwpg_torch.runs.run import Run

_LEAST_TRIAL = 50  # steps
_MIXINGS = 3  # mixing times, in which a rollout shows a policy's gain


def meet_limits(run: Run) -> None:
    """Propose the best policy whose likeliest actions keep the limits, with a margin."""
    learner, actor = run.learner, run.learner.actor
    if not run.problem.limits:
        return
    if learner.critic.has_table:
        choose_in_table(run, "feasible" if "feasible" in run.candidates else "clone")
        best, binds = run.candidates[run.favourite].restore(actor), learner.prices.bind()
        if binds and (better := with_switches(learner, best, run.problem.spaces)):
            run.propose("adjusted", better)
    elif steps := run.ledger.share():
        run.propose(
            "adjusted", Parameters(actor, within_limits(learner, partial(_trial, run), steps))
        )
    learner.theta = run.candidates[run.favourite].restore(actor).theta


def fall_back(run: Run) -> None:
    """Return to a policy that the run has had, if the favourite is clearly worse."""
    learner, traits = run.learner, run.problem.traits
    if not (steps := run.ledger.share()):
        return
    run.candidates["first"], rivals = learner.first, _rivals(run)
    spare = (run.ledger.left - steps) / 2  # what may be taken from the final measurement
    brief = (steps + spare / 4 * (len(rivals) > 2)) / (1 + len(rivals))
    # The learner knows nothing of what lies beyond its own rollouts, or beyond a time limit.
    length = learner.rollouts.lengths(learner.request(), 0, run.ledger.taken).max() / 2
    length = min(length, traits.episodes.limit or length)
    horizon = min(length, _MIXINGS * float(learner.evaluate().mixing_time))
    if traits.has_calendar:  # a part of the year says little of the whole
        length = horizon = traits.episode_length

    def trial(contender: Contender, count: float, is_long: bool) -> Measurement:
        seeds, least = [run.seed_for("fall back", is_long)], int(length) * is_long
        budget = Budget(int(count), seeds, for_bias=0, length=least, spend=run.spend)
        return run.played(run.candidates[contender.name], contender.draws, budget)

    # Copies that must step together share a trial's steps, so their rollouts are shorter.
    together = run.problem.vector_size or (
        max(SHARDS, run.problem.pool.size) if run.problem.pool else 1
    )
    can_tell = 3 * spare / 8 >= horizon * together or traits.latest_ending
    if can_tell and min(brief, spare / 4) >= max(together, _LEAST_TRIAL):
        found, long = Contender(run.favourite, False), 3 * spare / 8
        peak, slipped = Contender("peak", False), _has_slipped(run)
        # The run's own steps have done the work of the brief trial, which would flatter a lure.
        if slipped and regains(*(trial(each, long, True) for each in (peak, found))):
            found = peak
        else:
            found = fallback(found, rivals, trial, (brief, long / (1 + slipped)))
        run.favourite, run.draws = found
        learner.theta = run.candidates[run.favourite].restore(learner.actor).theta


def keep_if_peak(run: Run, parameters: Parameters) -> None:
    if (level := sure_level(run.history)) > run.peak:
        run.peak, run.candidates["peak"] = level, Snapshot.of(parameters)


def _has_slipped(run: Run) -> bool:
    """A run from a rule has that to go back to, and needs the spare steps for its trial."""
    suits = not (run.config.start_from or run.problem.traits.episodes.terminated)
    return suits and bool(run.peak) and has_slipped(run.history, run.peak)


def _rivals(run: Run) -> list[Contender]:
    """A table's last policy is all but sure, so drawing its actions would change nothing."""
    rivals = [Contender("first", True)]
    rivals += [Contender(run.favourite, True)] * (not run.learner.critic.has_table)
    if run.peak and has_fallen(run.history):
        rivals += [Contender("peak", False), Contender("peak", True)]
    return rivals + [Contender("finished", False)] * ("finished" in run.candidates)


def keep_if_best(run: Run, parameters: Parameters) -> None:
    """Near the right prices, the best policy keeps changing sides of a limit."""
    learner = run.learner
    if learner.iteration - 1 >= learner.plan.iterations / 4:
        best = run.candidates.get("feasible") or run.candidates.get("clone")
        if not best or beats_in_table(parameters, best, learner.critic, learner.prices):
            run.candidates["feasible"] = Snapshot.of(parameters)


def keep_if_more_bias(run: Run, iteration: Iteration) -> None:
    """Among many ties, noise makes a table's policy swing between the best bias and a poor one."""
    learner, bias = run.learner, iteration.evaluation.bias
    if learner.iteration > learner.plan.iterations / 2:
        now = Snapshot.of(iteration.parameters)
        kept, best = (
            run.candidates.get("tie", now),
            bias if run.best_bias is None else run.best_bias,
        )
        theta = now.theta.where((is_new := bias >= best)[:, None], kept.theta)
        run.candidates["tie"] = (now if is_new.any() else kept)._replace(theta=theta)
        run.best_bias = bias.maximum(best)


def break_ties(run: Run) -> None:
    """Go back to that policy, if the table shows that it ties the last one in gain."""
    learner, kept = run.learner, run.candidates.get("tie")
    if not kept or run.best_bias is None or not learner.critic.has_table:
        return
    at: Any = learner.evaluate()
    if not (wins := run.best_bias - at.bias > at.ordinary).any():
        return
    with kept.in_use(learner.actor) as parameters:
        actions = learner.critic.evaluate(parameters).likeliest[..., 0]
    tolerance = ties.tolerance(at, run.config.tie_tolerance)
    if (wins := wins & ties.wins_a_tie(at, actions, at.likeliest[..., 0], tolerance)).any():
        learner.theta = kept.restore(learner.actor).theta.where(wins[:, None], learner.theta)
        run.propose("learned", learner.parameters)


def choose_in_table(run: Run, rival: str) -> None:
    """The favourite may give up the gain that its ties cost, and what noise could hide."""
    if rival not in run.candidates or rival == run.favourite:
        return
    learner = run.learner
    ours = run.candidates[run.favourite].restore(learner.actor)
    at = learner.critic.evaluate(ours)
    allowance = float(ties.gain_given_up(at) + at.gain_error * (not run.problem.limits))
    if not beats_in_table(ours, run.candidates[rival], learner.critic, learner.prices, allowance):
        run.favourite = rival


def _trial(run: Run, parameters: Parameters, steps: float, number: int) -> Measurement:
    seeds = [run.seed_for("trial", number + 1)]
    budget = Budget(int(steps), seeds, for_bias=0, spend=run.spend)
    return run.measured(NetworkPolicy(parameters, run.problem.spaces), budget)
