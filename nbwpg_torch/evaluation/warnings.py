"""What a user should know before trusting a figure. Each warning says what to do."""

from collections.abc import Iterator

from nbwpg_torch.envs.collection.endings import MANY_EPISODES, Episodes
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.estimators.settling import Doubt

_LONG = 100  # steps in an episode
_MORE = "Raise --steps, or measure a run for longer with `nbwpg evaluate RUN --episodes N`."
_CAUSES = {
    Doubt.UNMEASURED: (
        "the policy has not been measured on fresh steps with today's checks, so they may flatter "
        "it. Run `nbwpg evaluate RUN`, or train further with a larger --steps."
    ),
    Doubt.FEW_STEPS: f"{{steps:,}} fresh steps are too few to measure the policy. {_MORE}",
    Doubt.SLOW: (
        "the chain mixes too slowly for rollouts of {length:,} steps, which still disagree with "
        f"each other. {_MORE}"
    ),
    Doubt.GROWING: (
        "the state keeps growing, as {culprit} still did after {length:,} steps. The policy may be "
        "unstable, or the chain may mix too slowly for this run, so the long run may be far worse. "
        f"{_MORE}"
    ),
    Doubt.DRIFTING: (
        "after {length:,} steps, the rewards or the inputs were still drifting with the time since "
        "the reset. The rollouts did not cover a whole season or cycle, or else the chain mixes "
        f"slowly. {_MORE}"
    ),
    Doubt.TIME_LIMIT: (
        "a time limit cuts episodes after {length:,} steps, before they end or reach a steady "
        "state, so the figures show only their start. If the task really ends there, add "
        "--on-truncation end. Otherwise lengthen or remove the time limit."
    ),
    Doubt.LONG_EPISODES: (
        "some episodes end late, and others outlast the longest rollout of {length:,} steps. So it "
        f"is unclear how many would end in the long run. {_MORE} If they end only at a time "
        "limit, add --on-terminal truncate."
    ),
    Doubt.PART_OF_SERIES: (
        "the environment replays one series, and the {steps:,} fresh steps covered only its "
        f"start. {_MORE}"
    ),
}
NEVER_LEFT = (
    "Episodes were truncated in states that are never left, so nothing is known of what follows "
    "them, and what the policy learned of it means nothing. If the task really ends there, add "
    "--on-truncation end, or report terminated."
)


def about_the_doubt(
    doubt: Doubt, steps: int = 0, length: int = 0, culprit: str | None = None
) -> str:
    """`length` is that of the longest rollout, and `culprit` the input that shows the doubt."""
    cause = _CAUSES[doubt].format(steps=steps, length=length, culprit=culprit)
    return f"The figures have not settled: {cause}"


def about_an_unseen_measure(name: str) -> str:
    return (
        f"The measure {name} was 0 at every step. Its interval allows for an event too rare to "
        "have come, but takes its size as 1."
    )


def about_a_clock(name: str) -> str:
    return (
        f"The input {name} only ever grows, as a clock or a running total does. It will leave the "
        "range that a policy was trained on. Leave it out, or show it as a cycle, such as the day "
        "of the week."
    )


def about_the_problem(problem: Problem) -> Iterator[str]:
    """From the traits of a user's environment."""
    if problem.make:
        yield from _about_endings(problem)
        yield from _about_copies_and_seeds(problem)
        yield from _about_masks(problem)


def _about_endings(problem: Problem) -> Iterator[str]:
    episodes, conventions = problem.traits.episodes, problem.conventions
    if conventions.on_truncation != "end" and (when := _common_ending(episodes)):
        yield (
            f"Every episode terminated at {when}. If that is a time limit which the observation "
            "does not show, these results are wrong: add --on-terminal truncate."
        )
    constant = episodes.least_reward == episodes.most_reward and not conventions.duration_key
    if conventions.on_terminal == "restart" and episodes.terminated and constant:
        yield (
            f"Every step paid {episodes.most_reward:g}, so under --on-terminal restart every "
            "policy has the same gain, and there is nothing to learn. Use --on-terminal absorb."
        )
    if episodes.dead_ends:
        yield (
            f"{episodes.dead_ends:,} episodes reached an action_mask that leaves no action, which "
            "was taken as termination. If the task should go on there, allow some action."
        )


def _common_ending(episodes: Episodes) -> str | None:
    """The step or the time at which all the episodes have terminated, if there is one."""
    # Two long episodes are as unlikely to agree by chance as many short ones are.
    enough = episodes.terminated >= (2 if episodes.shortest >= _LONG else MANY_EPISODES)
    if not enough or episodes.truncated:
        return None
    if episodes.shortest == episodes.longest >= max(episodes.unfinished, 2):
        return f"step {episodes.longest:,.0f}"
    # The last decision before a time limit comes up to one step early.
    spread = episodes.latest - episodes.earliest
    is_timed = episodes.latest != episodes.longest
    if is_timed and spread < min(1.5 * episodes.longest_step, episodes.latest / 2):
        return f"about time {episodes.latest:,.4g}"
    return None


def _about_copies_and_seeds(problem: Problem) -> Iterator[str]:
    traits = problem.traits
    if traits.observation_scaler:
        yield (
            f"{traits.observation_scaler} keeps running statistics that are not saved with a "
            "policy, so the policy works only with this very environment. Remove it; the trainer "
            "needs none."
        )
    if traits.reward_scaler:
        yield (
            f"{traits.reward_scaler} rescales rewards by running statistics, so no figure here is "
            "in your own unit. Remove it; the trainer does not depend on the unit."
        )
    if traits.ignores_seed and not (traits.observation_scaler or traits.reward_scaler):
        yield (
            "The environment ignores its seed: the same seed and actions gave different steps, so "
            "these results cannot be repeated. Call super().reset(seed=seed), and draw every "
            "random number from self.np_random."
            + " If its copies share one engine, add --copies 1."
            * (problem.most_copies != 1)
        )
    if traits.replays:
        yield (
            "Different seeds give the same data, as a recorded series or a fixed seed in reset() "
            "does. So these figures hold for that data alone, and a policy that learned from it "
            "may do worse on other data. Pass reset()'s own seed on, or start at a random place "
            "in the series."
        )


def _about_masks(problem: Problem) -> Iterator[str]:
    traits = problem.traits
    if traits.mask_doubt:
        yield traits.mask_doubt
    if traits.mask_lookalike and problem.spaces.actions.axes:
        yield (
            f"The environment sends {traits.mask_lookalike!r}, which was not read as an action "
            "mask. If it forbids actions, send it as 'action_mask', with one flag for each action."
        )
