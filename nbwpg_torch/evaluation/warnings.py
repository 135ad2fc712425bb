"""What a user should know before trusting a run. Each warning says what to do."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.endings import MANY_EPISODES
from nbwpg_torch.envs.collection.experience import Sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.runs.results import progress

_LARGE_RISK = 0.05  # of the gain


class Learning(NamedTuple):
    """How a finished run learned, as far as the warnings need to know."""

    at: Evaluation  # of the final policy
    first: dict[str, progress.Level] | None  # the gain and the bias of the first policy
    history: list[list[float]]  # the critic's gain and bias, and the step's length, by iteration
    stalled: bool  # whether the policy stopped improving while the critic showed better actions
    rollout_length: int
    untried: int  # actions never taken, in the states that were reached
    flags: frozenset[str]  # the settings that have a value, which advice may then name


def about_progress(
    problem: Problem, learning: Learning, record: dict[str, Any], unit: str
) -> Iterator[str]:
    """`record` is the final measurement."""
    at, episodic = learning.at, unit == "episode"
    levels = [row[episodic] for row in learning.history]
    if rise := progress.late_rise(levels, 0.0 if episodic else float(at.spread)):
        what = (
            "cost was still falling"
            if problem.is_cost
            else "reward was still rising, or the cost falling,"
        )
        yield (
            f"The {what} when the budget ended, by {rise:.0%} over its last fifth. Train further, "
            "with --resume and a larger --steps."
        )
    lengths = [row[2] for row in learning.history]
    # A network critic cannot show a better action, but its policy never rests unless it is stuck.
    stuck = at.choices.sampled and len(lengths) >= 20 and not any(lengths[len(lengths) // 2 :])
    if learning.stalled or (stuck and at.td_error > 0):
        yield (
            "The policy has stopped moving, though it seems to be far from the best. It may be too "
            "simple for the task. Try a larger --width, another --policy or another --seed."
        )
    if not learning.first or record["doubt"]:
        return
    # Only a table values the bias well enough to tell whether that improved.
    quantities = ["gain"] if at.choices.sampled else ["gain", "bias"]
    if episodic and abs(learning.first["gain"][0]) <= 3 * learning.first["gain"][1]:
        quantities = ["bias"]
    last = None if at.choices.sampled else progress.levels_of(at)
    if progress.is_no_better(record, learning.first, last, quantities):
        yield (
            "The policy is no better than where it began, as far as the data can tell. Check that "
            "the actions affect the rewards, and that the observation shows what matters. If they "
            "do, raise --steps."
        )


def about_the_budget(problem: Problem, sampler: Sampler, learning: Learning) -> Iterator[str]:
    at, length, flags = learning.at, learning.rollout_length, learning.flags
    needed = float(at.mixing_time[0])
    if (
        length < needed
        and sampler.was_cut
        and (problem.spaces.is_finite or not sampler.episodes.ended)
    ):
        advice = "--rollout-length" if "rollout_length" in flags else "--steps or --rollout-length"
        yield (
            f"Rollouts of {length:,} steps are too short for this chain, which seems to need "
            f"{needed:,.0f} or more to mix. The policy may be wrong. Raise {advice}."
        )
    # Beside a gain of nearly 0 everything is large, so the rewards' spread sets a floor.
    size = max(abs(float(at.gain)), 0.1 * float(at.spread))
    risk = 0.0 if at.choices.sampled else float(ties.gain_at_risk(at))
    if risk > _LARGE_RISK * size and at.spread > 0:
        lower = " Or lower --tie-tolerance." * ("tie_tolerance" in flags)
        yield (
            f"The best policy's gain may be up to {risk:.2g} better than this one's: the data "
            "cannot yet tell some actions apart. Raise --steps; four times as many halve that "
            f"figure.{lower}"
        )
    if learning.untried:
        yield (
            f"The run never tried {learning.untried:,} of the actions in the states that it "
            "reached, so a better policy may have been missed. Raise --steps."
        )


def about_the_goals(summary: dict[str, Any]) -> Iterator[str]:
    for text, limit in summary["limits"].items():
        if limit["price"] is None and not limit["met"]:
            yield (
                f"No policy that this run tried can meet the limit {text}. It may be out of reach, "
                "or conflict with another. Loosen it, or raise --steps."
            )
        elif limit["verdict"] == "missed":
            yield f"The policy misses the limit {text}. Train further, with a larger --steps."
    baseline = summary["baseline"] or {"verdict": None}
    if baseline["verdict"] == "worse" and all(x["met"] for x in baseline["limits"].values()):
        yield "Your rule beats this policy. Keep the rule, or train further with a larger --steps."


def about_the_measurement(problem: Problem, record: dict[str, Any]) -> Iterator[str]:
    if record["never_left"]:
        yield (
            "Every episode was truncated in states that are never left, so nothing is known of "
            "what follows them, and the gain means nothing. If the task really ends there, add "
            "--on-truncation end, or report terminated."
        )
    if record["clock"] is not None and not record["never_left"]:
        yield (
            f"The input {problem.input_name(record['clock'])} only ever grows, as a clock or a "
            "running total does. It will leave the range that the policy was trained on. "
            "Leave it out, or show it as a cycle, such as the day of the week."
        )


def about_the_environment(problem: Problem, sampler: Collector) -> Iterator[str]:
    episodes, mode, masks = sampler.episodes, problem.conventions.on_terminal, problem.spaces.masks
    (shortest, longest), (least, most) = episodes.lengths, episodes.rewards
    alike = episodes.terminated >= MANY_EPISODES and not episodes.truncated
    if alike and shortest == longest > 1 and problem.conventions.on_truncation != "end":
        yield (
            f"Every episode terminated at step {longest:,.0f}. If that is a time limit which the "
            "observation does not show, these results are wrong: add --on-terminal truncate."
        )
    if (
        mode == "restart"
        and episodes.terminated
        and least == most
        and not problem.conventions.duration_key
    ):
        yield (
            f"Every step paid {most:g}, so under --on-terminal restart every policy has the same "
            "gain, and there is nothing to learn. Use --on-terminal absorb."
        )
    if episodes.dead_ends:
        yield (
            f"{episodes.dead_ends:,} episodes reached an action_mask that leaves no action, which "
            "was taken as termination. If the task should go on there, allow some action."
        )
    rescaling = sampler.envs.rescalers
    if rescaling[0]:
        yield (
            f"{rescaling[0]} keeps running statistics that are not saved with the policy, so the "
            "policy works only with this very environment. Remove it; the trainer needs none."
        )
    if rescaling[1]:
        yield (
            f"{rescaling[1]} rescales rewards by running statistics, so no figure here is in your "
            "own unit. Remove it; the trainer does not depend on the unit."
        )
    if sampler.ignores_seed and not any(rescaling):
        yield (
            "The environment ignores its seed: the same seed and actions gave different steps, so "
            "this run cannot be repeated. Call super().reset(seed=seed), and draw every random "
            "number from self.np_random."
            + " If its copies share one engine, add --copies 1."
            * (sampler.copies > 1)
        )
    if sampler.replays:
        yield (
            "Different seeds give the same data, as a recorded series or a fixed seed in reset() "
            "does. So the policy was measured on the data that it learned from, and may do worse "
            "on other data. Pass reset()'s own seed on, or start at a random place in the series."
        )
    if masks.doubt:
        yield masks.doubt
    if masks.lookalike and not masks.seen and problem.spaces.actions.axes:
        yield (
            f"The environment sends {masks.lookalike!r}, which was not read as an action mask. If "
            "it forbids actions, send it as 'action_mask', with one flag for each action."
        )
