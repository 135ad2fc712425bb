"""What a user should know before trusting a run."""

from collections.abc import Iterator

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim import ties
from nbwpg_torch.rollouts.experience import GymSampler
from nbwpg_torch.training.assessment import Estimate
from nbwpg_torch.training.loop import Trainer
from nbwpg_torch.training.referee import Referee

_LARGE_RISK = 0.05  # of the gain
_MANY_EPISODES = 10


def warnings_of(
    trainer: Trainer, referee: Referee, at: Evaluation, found: Estimate
) -> Iterator[str]:
    if trainer.config.preset == "default":
        yield from _about_the_budget(trainer, at, found)
    if trainer.task.make:
        yield from _about_the_environment(trainer)
    if referee.complaint:
        yield f"{referee.complaint} So no exact values are given. Learning does not use it."


def _about_the_budget(trainer: Trainer, at: Evaluation, found: Estimate) -> Iterator[str]:
    length, needed = int(trainer.rollout_length().max()), float(at.mixing_time[0])
    sampler = trainer.sampler
    if (
        length < needed
        and sampler.was_cut
        and (trainer.task.spaces.is_finite or not sampler.episodes.ended)
    ):
        flags = (
            "--rollout-length" if trainer.config.rollout_length else "--steps or --rollout-length"
        )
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
        lower = " Or lower --tie-tolerance." * bool(trainer.config.tie_tolerance)
        yield (
            f"The best policy's gain may be up to {risk:.2g} better than this one's, which is "
            f"about {float(at.gain):.3g}: the data cannot yet tell some actions apart. Raise "
            f"--steps; four times as many halve that figure.{lower}"
        )
    if untried := trainer.critic.untried():
        yield (
            f"The run never tried {untried:,} of the actions in the states that it reached, and "
            "the intervals do not allow for them. Raise --steps."
        )


def _about_the_environment(trainer: Trainer) -> Iterator[str]:
    sampler, mode = trainer.sampler, trainer.config.on_terminal
    assert isinstance(sampler, GymSampler)
    episodes = sampler.episodes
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
    if trainer.task.spaces.actions and (doubt := trainer.task.spaces.masks.doubt):
        yield doubt
