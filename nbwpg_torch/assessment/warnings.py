"""What a user should know before trusting a run."""

from collections.abc import Iterator
from typing import NamedTuple

from nbwpg_torch.assessment.estimate import Estimate
from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.envs.task import Task
from nbwpg_torch.optim import ties
from nbwpg_torch.rollouts.collector import Collector
from nbwpg_torch.rollouts.experience import Sampler

_LARGE_RISK = 0.05  # of the gain
_MANY_EPISODES = 10


class Learning(NamedTuple):
    """How a finished run learned, as far as the warnings need to know."""

    at: Evaluation  # of the final policy
    rollout_length: int
    untried: int  # actions never taken, in the states that were reached
    flags: frozenset[str]  # the settings that have a value, which advice may then name


def about_the_budget(
    task: Task, sampler: Sampler, learning: Learning, found: Estimate
) -> Iterator[str]:
    at, length, untried, given = learning
    needed = float(at.mixing_time[0])
    if (
        length < needed
        and sampler.was_cut
        and (task.spaces.is_finite or not sampler.episodes.ended)
    ):
        flags = "--rollout-length" if "rollout_length" in given else "--steps or --rollout-length"
        yield (
            f"Rollouts of {length:,} steps are too short for this chain, which seems to need "
            f"{needed:,.0f} or more to mix. The estimates and the policy may be wrong. "
            f"Raise {flags}."
        )
    if found.drifting and not sampler.episodes.ended:
        yield (
            "The rewards were still drifting at the end of the last rollouts, so the gain may lie "
            "outside its interval. The policy may be unstable. Raise --steps, or lower --copies."
        )
    # Beside a gain of nearly 0 everything is large, so the rewards' spread sets a floor.
    size = max(abs(float(at.gain)), 0.1 * float(at.spread))
    risk = 0.0 if at.choices.sampled else float(ties.gain_at_risk(at))
    if risk > _LARGE_RISK * size and at.spread > 0:
        lower = " Or lower --tie-tolerance." * ("tie_tolerance" in given)
        yield (
            f"The best policy's gain may be up to {risk:.2g} better than this one's, which is "
            f"about {float(at.gain):.3g}: the data cannot yet tell some actions apart. Raise "
            f"--steps; four times as many halve that figure.{lower}"
        )
    if untried:
        yield (
            f"The run never tried {untried:,} of the actions in the states that it reached, and "
            "the intervals do not allow for them. Raise --steps."
        )


def about_the_environment(task: Task, sampler: Collector) -> Iterator[str]:
    episodes, mode, masks = sampler.episodes, task.rules.on_terminal, task.spaces.masks
    (shortest, longest), (least, most) = episodes.lengths, episodes.rewards
    if episodes.terminated >= _MANY_EPISODES and not episodes.truncated and shortest == longest > 1:
        yield (
            f"Every episode terminated at step {longest:,.0f}. If that is a time limit which the "
            "observation does not show, these results are wrong: add --on-terminal truncate."
        )
    if mode == "restart" and episodes.terminated and least == most:
        yield (
            f"Every step paid {most:g}, so under --on-terminal restart every policy has the same "
            "gain, and there is nothing to learn. Use --on-terminal absorb."
        )
    if episodes.dead_ends:
        yield (
            f"{episodes.dead_ends:,} episodes reached an action_mask that leaves no action, which "
            "was taken as termination. If the task should go on there, allow some action."
        )
    if sampler.ignores_seed:
        yield (
            "The environment ignores its seed: the same seed and actions gave different steps, so "
            "this run cannot be repeated. Call super().reset(seed=seed), and draw every random "
            "number from self.np_random."
        )
    if masks.doubt:
        yield masks.doubt
    if masks.lookalike and not masks.seen and task.spaces.actions.axes:
        yield (
            f"The environment sends {masks.lookalike!r}, which was not read as an action mask. If "
            "it forbids actions, send it as 'action_mask', with one flag for each action."
        )
