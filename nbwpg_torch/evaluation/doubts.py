"""What to tell a user whose figures have not settled: the cause, and what to do."""

from typing import Any

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.estimators.settling import Doubt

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
        "a time limit cuts the chain after {length:,} steps, before it mixes, so the figures show "
        "only its start. Lengthen or remove the time limit. If the task really ends there, add "
        "--on-truncation end."
    ),
    Doubt.LONG_EPISODES: (
        "some episodes end late, and others outlast the longest rollout of {length:,} steps. So it "
        f"is unclear how many would end in the long run. Lengthen any time limit. {_MORE}"
    ),
    Doubt.PART_OF_SERIES: (
        "the environment replays one series, and the {steps:,} fresh steps covered only its "
        f"start. {_MORE}"
    ),
}


def explained(record: dict[str, Any], problem: Problem) -> dict[str, str] | None:
    """The `cause` and the `message` of a measurement's doubt, if it has one."""
    if not record["doubt"]:
        return None
    culprit = None if record["culprit"] is None else problem.input_name(record["culprit"])
    cause = _CAUSES[Doubt(record["doubt"])].format(**record | {"culprit": culprit})
    return {"cause": record["doubt"], "message": f"The figures have not settled: {cause}"}


def unit_of(record: dict[str, Any], problem: Problem) -> str:
    """What the leading figure is for: each "step", each unit of "time", or each "episode"."""
    if record["estimate"]["gain"] == 0 and record["episodic"]:
        return "episode"
    return "time" if problem.conventions.duration_key else "step"
