"""What a user should know of how a run learned. Each warning says what to do."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.envs.spaces.rows import ROWS_ADVICE, could_be_rows
from nbwpg_torch.evaluation.estimators.settling import Doubt
from nbwpg_torch.evaluation.measurement import Measurement
from nbwpg_torch.policies.networks.actor import Parameters
from nbwpg_torch.runs.results import progress
from nbwpg_torch.runs.run import Run

_LARGE_RISK = 0.05  # of the gain
_EDGE = 0.01  # of a range
_MOST_LISTED = 12  # rows
_QUICK = 30  # steps in which a chain mixes


def about_the_run(run: Run, at: Evaluation, found: Measurement) -> Iterator[str]:
    """`at` is the critic's view of the final policy, and `found` its measurement."""
    problem, spaces = run.problem, run.problem.spaces
    if not run.results and (problem.conventions.measures.keys or run.rules.baseline):
        yield "There were too few steps to measure the rule or the measures. Raise --steps."
    elif problem.limits and not (run.learner.critic.has_table or run.ledger.shares.meet_limits):
        yield "There were too few steps to give the limits a margin. Raise --steps."
    if run.draws:
        early = " from an earlier policy" * (run.favourite in ("first", "peak"))
        yield (
            f"Always taking the likeliest action proved clearly worse than drawing one{early}, so "
            "this policy acts at random, and its figures are for that. The observation may hide "
            "something that matters. If it does not, raise --steps or try another --seed."
        )
    elif run.favourite in ("peak", "finished"):
        yield (
            "The last policy was clearly worse than an earlier one, so the run returns the earlier "
            "one. Try another --seed, or --start-from this run."
        )
    # The critic's views are beside the point if they rest on what a time limit or the state hides.
    if run.config.preset == "default" and not run.draws and found.doubt is not Doubt.TIME_LIMIT:
        # With a limit or a start, it may rightly stand still.
        if run.favourite == "learned" and not (problem.limits or run.config.start_from):
            yield from _about_progress(run, at, found)
        yield from _about_the_budget(run, at)
    if run.config.policy == "mlp" and could_be_rows(spaces.observation, spaces.action):
        yield ROWS_ADVICE
    if complaint := run.exact.complaint:
        yield f"{complaint} So no exact values are given. Learning does not use it."


def about_the_rule(run: Run) -> Iterator[str]:
    """Of the search for its values, and of the trials against it."""
    shares, has_trials = run.ledger.shares, not run.problem.spaces.is_finite
    if run.has_learner and run.config.start_from and has_trials and not shares.choose:
        yield "There were too few steps to try the policy against its start. Raise --steps."
    if not (search := run.search):
        return
    if run.best_rule == "rule" and not shares.confirm:
        yield "There were too few steps to try the tuned values against your own. Raise --steps."
    for each in search.scopes.ranges:
        places, idle = each.place(search.values[each.name]), search.idle.get(each.name, [False])

        def rows(flags: Any, places: Any = places) -> str:
            count = np.broadcast_to(flags, places.shape or 1).sum()
            return f" in {count:,} of {places.size:,} rows" * bool(places.shape)

        if any(idle):
            yield f"Across its range, {each.name} makes no difference{rows(idle)}."
        for end, at_end in ((each.low, places), (each.high, 1 - places)):
            if (is_edge := (at_end < max(each.grain, _EDGE)) & ~np.array(idle)).any():
                yield (
                    f"The search left {each.name} at the edge of its range{rows(is_edge)}. If "
                    f"values beyond {end:g} make sense, widen the range."
                )


def about_the_goals(run: Run, summary: dict[str, Any]) -> Iterator[str]:
    far: list[str] = []
    if run.has_learner and (prices := run.learner.prices).history:
        far = [
            x.text for x, is_far in zip(prices.limits, prices.out_of_reach(), strict=True) if is_far
        ]
    for text, limit in summary["limits"].items():
        if text in far and not limit["met"]:
            yield (
                f"No policy that this run tried can meet the limit {text}. It may be out of reach, "
                "or conflict with another. Loosen it, or raise --steps."
            )
        elif limit["verdict"] == "missed":
            advice = "Widen the ranges, or raise" if run.search else "Train further, with a larger"
            yield f"The policy misses the limit {text}. {advice} --steps."
    yield from _about_idle_rows(summary)
    baseline = summary["baseline"] or {"verdict": None}
    if _is_beaten_by(baseline):
        yield "Your rule beats this policy. Keep the rule, or train further with a larger --steps."
    elif worse := [k for k, x in enumerate(baseline.get("scenarios", ()), 1) if _is_beaten_by(x)]:
        yield (
            f"Your rule beats this policy in scenario {', '.join(map(str, worse))}. If that may "
            "come about, keep the rule for it, or train again with --vary."
        )


def _is_beaten_by(baseline: dict[str, Any]) -> bool:
    return baseline["verdict"] == "worse" and all(x["met"] for x in baseline["limits"].values())


def _about_idle_rows(summary: dict[str, Any]) -> Iterator[str]:
    """Rows that the user's own rule leaves alone too are no surprise."""
    ours, theirs = summary["activity"], (summary["baseline"] or {}).get("activity")
    idle = [k for k, share in enumerate(ours or ()) if not share and (not theirs or theirs[k])]
    if idle:
        numbers = ", ".join(map(str, idle[:_MOST_LISTED])) + ", ..." * (len(idle) > _MOST_LISTED)
        yield (
            f"The policy never served {len(idle):,} of the {len(ours):,} rows in its measurement: "
            f"{numbers}, counting from 0. If that matters, give it a cost or an each: limit."
        )


def gain_at_risk(run: Run, at: Evaluation) -> float:
    """How much better the best policy's gain may be. No gain exceeds the best pay of a step."""
    problem, seen = run.problem, run.problem.traits.episodes
    most = float(problem.model.reward.max()) if problem.model else seen.most_reward
    if problem.conventions.duration_key:
        most = 0.0 if most <= 0 else math.inf
    most = max(most, 0.0) if seen.terminated else most
    return min(float(ties.gain_at_risk(at)), max(most - float(at.gain), 0.0))


def _about_progress(run: Run, at: Evaluation, found: Measurement) -> Iterator[str]:
    episodic = found.has_totals
    if rise := progress.late_rise(run.history, at, episodic):
        what = (
            "cost was still falling"
            if run.problem.is_cost
            else "reward was still rising, or the cost falling,"
        )
        yield (
            f"The {what} when the budget ended, by {rise:.0%} over its last fifth. That may "
            "be only the exploration fading. To find out, use --resume with a larger --steps."
        )
    lengths = [row[2] for row in run.history]
    # A network critic cannot show a better action, but its policy never rests unless it is stuck.
    stuck = at.choices.sampled and len(lengths) >= 20 and not any(lengths[len(lengths) // 2 :])
    if run.learner.optimiser.stalled(at) or (stuck and at.td_error > 0):
        yield (
            "The policy has stopped moving, though it seems to be far from the best. It may be too "
            "simple for the task. Try a larger --width, another --policy or another --seed."
        )
    # Many policies may share the best gain, the first among them, if the actions have some effect.
    may_tie = at.choices.sampled and run.problem.traits.actions_matter
    if found.doubt or not (first := _first_levels(run, at)):
        return
    # Only a table values the bias well enough to tell whether that improved.
    quantities = ["gain"] if at.choices.sampled else ["gain", "bias"]
    if episodic and abs(first["gain"][0]) <= 3 * first["gain"][1]:
        quantities = ["bias"]
    last = None if at.choices.sampled else progress.levels_of(at)
    if progress.is_no_better(found, first, last, quantities, may_tie):
        yield (
            "The policy is no better than where it began, as far as the data can tell. Check that "
            "the actions affect the rewards, and that the observation shows what matters. If they "
            "do, raise --steps."
        )


def _first_levels(run: Run, at: Evaluation) -> dict[str, progress.Level] | None:
    """A table can value the first policy on all its data. A network has only its first batches."""
    learner = run.learner
    if len(run.history) < max(learner.iteration, 3):  # it must reach back to the start
        return None
    if at.choices.sampled:
        # Those rollouts were short, which flatters the first policy on a slow chain.
        fair = at.mixing_time < _QUICK or run.problem.traits.episodes.terminated
        return progress.first_levels(run.history) if fair else None
    return progress.levels_of(
        learner.critic.evaluate(Parameters(learner.actor, learner.first.theta))
    )


def _about_the_budget(run: Run, at: Evaluation) -> Iterator[str]:
    learner, needed = run.learner, float(at.mixing_time[0])
    length = learner.rollouts.lengths(learner.request(), learner.iteration, run.ledger.taken).max()
    may_be_longer = run.problem.spaces.is_finite or not run.problem.traits.episodes.ended
    if length < needed and learner.sampler.was_cut and may_be_longer:
        advice = "--rollout-length" if run.config.rollout_length else "--steps or --rollout-length"
        yield (
            f"Rollouts of {length:,} steps are too short for this chain, which seems to need "
            f"{needed:,.0f} or more to mix. The policy may be wrong. Raise {advice}."
        )
    # Beside a gain of nearly 0 everything is large, so the rewards' spread sets a floor.
    size = max(abs(float(at.gain)), 0.1 * float(at.spread))
    risk = 0.0 if at.choices.sampled else gain_at_risk(run, at)
    if risk > _LARGE_RISK * size and at.spread > 0:
        lower = " Or lower --tie-tolerance." * bool(run.config.tie_tolerance)
        yield (
            f"The best policy's gain may be up to {risk:.2g} better than this one's: the data "
            "cannot yet tell some actions apart. Raise --steps; four times as many halve that "
            f"figure.{lower}"
        )
    if untried := learner.critic.untried():
        yield (
            f"The run never tried {untried:,} of the actions in the states that it "
            "reached, so a better policy may have been missed. Raise --steps."
        )
