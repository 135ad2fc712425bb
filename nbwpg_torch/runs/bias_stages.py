"""The stages of the bias phase under the network critic: its rounds, and the guard after them."""

from functools import partial

import torch

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.barrier import balanced_multiplier, first_multiplier
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.actor_critic.step.averaging import Average
from nbwpg_torch.actor_critic.step.optimiser import Lowered
from nbwpg_torch.evaluation.evaluate import Budget
from nbwpg_torch.evaluation.measurement import Measurement
from nbwpg_torch.evaluation.playing import MOST_MEASURED, schedule
from nbwpg_torch.improve.bias_phase import Evidence, Outcome, Stakes
from nbwpg_torch.improve.choosing import duel
from nbwpg_torch.policies.networks.actor import Snapshot
from nbwpg_torch.runs.ledger import SHORTEST_ROLLOUT, least_trial
from nbwpg_torch.runs.run import Run

_BEGINS, _ROUND = 0.3, 0.08  # shares of the iterations
_FEWEST_ITERATIONS = 4  # in a round
_TRIAL, _FOR_BIAS = 0.01, 0.5  # of the run, for each policy after a round; and of the guard's steps


def follow(run: Run, at: Evaluation) -> None:
    """After an iteration of the learner: begin the phase, go on with a round, or end one."""
    phase, learner = run.bias_phase, run.learner
    if phase.left is None:
        if not phase.is_over and learner.iteration >= _BEGINS * learner.plan.iterations:
            _begin(run, at)
    elif not _has_room(run, 0):  # the budget has shrunk
        _end(run, Outcome.TOO_NOISY)
    else:
        phase.left = max(phase.left - 1, 0)
        if (count := max(_round(run) // 2, 1) - phase.left) > 0:
            mean = learner.theta if phase.mean is None else phase.mean
            phase.mean = mean.lerp(learner.theta, 1 / count)
        if not phase.left:
            _end_round(run, at)
    steer(run)


def steer(run: Run) -> None:
    """Lower the barrier while a round lasts, and charge its steps to the phase."""
    phase, is_on = run.bias_phase, run.bias_phase.left is not None
    lowered = Lowered(phase.multiplier, len(phase.rounds) + 1)
    run.learner.optimiser.lowered = lowered if is_on else None
    run.ledger.stage = "bias_phase" if is_on else "learn"


def guard(run: Run) -> None:
    """Return the bias phase's policy, if it has the better bias and ties the favourite in gain."""
    phase, learner = run.bias_phase, run.learner
    steps = min(run.ledger.share() // 2, MOST_MEASURED)
    if not phase.guard_share:
        return
    if steps < least_trial(run.problem):
        return phase.conclude(Outcome.TOO_NOISY)
    budget = Budget(steps, [run.seed_for("guard", run.ledger.taken)], _FOR_BIAS, spend=run.spend)
    ours, theirs = _duel(run, run.candidates["bias"], run.favourite, budget, run.draws)
    if phase.judge(ours, theirs, run.ledger.total) is Outcome.ADOPTED:
        run.favourite, run.draws = "bias", False
        learner.theta = run.candidates["bias"].restore(learner.actor).theta


def _begin(run: Run, at: Evaluation) -> None:
    """Where episodes end, q_b alone gives the bias. A calendar has no long run to mix into."""
    phase, config, traits = run.bias_phase, run.config, run.problem.traits
    phase.is_over = True
    is_asked = config.objective == "barrier" and config.post_mixing != "none"
    suits = not (traits.episodes.terminated or traits.has_calendar or run.problem.limits)
    suits &= at.choices.sampled and at.regime not in (Regime.NOVELTY, Regime.MOMENTUM)
    if not (is_asked and suits and _has_room(run, _round(run))):
        return
    tolerance, tick = (
        float(ties.tolerance(at, config.tie_tolerance)),
        1 / float(at.stationary.sum()),
    )
    phase.rounds, phase.began = [], run.ledger.taken
    phase.stakes, steps = Stakes(tolerance, float(at.spread), tick), _trial_steps(run)
    length = schedule(steps, run.problem.vector_size or 1, traits).length
    if at.spread <= 1e-9 * at.gain.abs():  # with constant rewards, q_1 is 0
        return phase.conclude(Outcome.NO_BETTER)
    if not tolerance or _round(run) < _FEWEST_ITERATIONS or steps < least_trial(run.problem):
        return phase.conclude(Outcome.TOO_NOISY)
    if length < max(tuning.MIXINGS * float(at.mixing_time), SHORTEST_ROLLOUT):
        return phase.conclude(Outcome.TOO_SLOW)
    run.candidates["gain"] = Snapshot.of(run.learner.parameters)
    phase.is_over, phase.left, phase.multiplier = False, _round(run), first_multiplier(at)


def _end_round(run: Run, at: Evaluation) -> None:
    """Play the round's policy against the best so far, and decide on another round."""
    phase, learner, ledger, stakes = run.bias_phase, run.learner, run.ledger, run.bias_phase.stakes
    assert phase.mean is not None
    challenger = Snapshot.of(learner.parameters)._replace(theta=phase.mean)
    incumbent = "bias" if phase.has_tie else "gain"
    budget = Budget(_trial_steps(run), [run.seed_for("round", ledger.taken)], spend=run.spend)
    with run.paused():
        found = Evidence.of(*_duel(run, challenger, incumbent, budget))

    lost = stakes.loses_gain(found, ledger.total)
    is_better = found.bias > 0 or stakes.loses_gain(found.reversed(), ledger.total)
    # The first tie is kept even if it is no better, since the gain's policy may yet drift from it.
    if not lost and (is_better or not phase.has_tie):
        run.candidates["bias"] = challenger
        phase.keep(found, budget.steps / ledger.total)
        visited = learner.critic.visited(learner.parameters) or ()
        phase.visited = [torch.tensor(column[-tuning.RECENT :]) for column in visited]
    if stakes.wins_gain(found):  # the gain is still being learned, and these steps helped
        run.candidates["gain"] = challenger
    elif stakes.wrecks_gain(found):
        learner.theta = run.candidates[incumbent].theta

    goes_on = phase.goes_on_after(ledger.taken, found, lost, balanced_multiplier(at))
    if goes_on and _has_room(run, _round(run)):
        phase.mean, phase.left = None, _round(run)
    elif not phase.has_tie:
        _end(run, Outcome.COSTS_GAIN)
    else:  # the guard has the last word, if it has been given steps
        _end(run, Outcome.TOO_NOISY if found.wins_bias() else Outcome.NO_BETTER)
    run.replan(ledger.total, learner.plan.iterations - learner.iteration)


def _end(run: Run, outcome: Outcome) -> None:
    """Learning goes on from the best policy in gain, with all the steps that are left."""
    phase, learner = run.bias_phase, run.learner
    phase.is_over, phase.left, phase.mean = True, None, None
    phase.conclude(outcome)
    learner.theta = run.candidates.pop("gain").restore(learner.actor).theta
    learner.average = Average()


def _duel(
    run: Run, challenger: Snapshot, incumbent: str, budget: Budget, draws: bool = False
) -> tuple[Measurement, Measurement]:
    """`draws` is true if the incumbent draws its actions."""
    ours = partial(run.played, challenger, False)
    return duel(ours, partial(run.played, run.candidates[incumbent], draws), budget)


def _has_room(run: Run, iterations: int) -> bool:
    """Whether that many more leave the gain the last part of the run, where it is averaged."""
    learner = run.learner
    return learner.iteration + iterations <= (1 - tuning.AVERAGED) * learner.plan.iterations


def _round(run: Run) -> int:
    return round(_ROUND * run.learner.plan.iterations)


def _trial_steps(run: Run) -> int:
    return min(int(_TRIAL * run.ledger.total), MOST_MEASURED)
