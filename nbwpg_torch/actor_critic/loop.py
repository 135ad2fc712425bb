"""The actor-critic, for B runs at once: collect, evaluate, step.

The critic gives q_b, q_1 and the state weightings. From those, the optimiser takes the natural
gradient step of the bias, under the barrier that guards the gain.
"""

from typing import Any, NamedTuple

from nbwpg_torch.actor_critic.critics.critic import Critic, Evaluation, Levels, Request, Sampling
from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.prices import Prices
from nbwpg_torch.actor_critic.rollouts import Rollouts
from nbwpg_torch.actor_critic.scores import Scores, scores_at
from nbwpg_torch.actor_critic.step.averaging import Average
from nbwpg_torch.actor_critic.step.optimiser import Optimiser, Step
from nbwpg_torch.envs.collection.sampler import Sampler
from nbwpg_torch.policies.networks.actor import Parameters, Snapshot
from nbwpg_torch.stateful import Stateful


class Iteration(NamedTuple):
    steps: int  # of the environment
    parameters: Parameters  # before the step
    evaluation: Evaluation  # of those
    levels: Levels | None  # likewise, where there are measures
    scores: Scores
    step: Step


class ActorCritic(Stateful):
    saved = (
        "iteration",
        "theta",
        "first",
        "plan",
        "sampler",
        "critic",
        "optimiser",
        "prices",
        "average",
    )

    def __init__(
        self,
        start: Parameters,
        first: Snapshot,
        rollouts: Rollouts,
        critic: Critic,
        optimiser: Optimiser,
        plan: Plan,
        prices: Prices,
    ) -> None:
        """It goes back to `first` if it has to begin again."""
        self.actor, self.theta, self.first = start.actor, start.theta, first
        self.rollouts, self.critic, self.optimiser = rollouts, critic, optimiser
        self.plan, self.prices = plan, prices
        self.iteration, self.average = 0, Average()

    def iterate(self, taken: int) -> Iteration:
        """The run has `taken` steps so far. It can be saved or stopped between iterations."""
        steps, levels = self._gather_experience(taken) if self.plan.steps else (0, None)
        parameters = self.parameters

        at = self.critic.evaluate(parameters)
        self.critic.adapt(at)
        scores = scores_at(self.actor, self.theta, at.choices)
        step = self.optimiser.step(self.theta, scores, at, self.iteration, self.plan)

        self.iteration += 1
        self.theta = self.average.add(step.theta, self.iteration / self.plan.iterations, at)
        return Iteration(steps, parameters, at, levels, scores, step)

    @property
    def sampler(self) -> Sampler:
        return self.rollouts.sampler

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.actor, self.theta)

    def evaluate(self) -> Evaluation:
        """The critic's view of the policies as they now stand."""
        return self.critic.evaluate(self.parameters)

    def request(self) -> Request:
        return self.critic.request(self.parameters, self._sampling())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.critic.charge(self.prices.charges)

    def _gather_experience(self, taken: int) -> tuple[int, Levels | None]:
        """Teach the critic from a new batch. It gives the batch's steps, and its levels."""
        steps = self.plan.due(self.iteration + 1) - taken
        experience = self.rollouts.collect(self.request(), steps, self.iteration, taken)
        experience, had_table = self.prices.with_usage(experience), self.critic.has_table
        self.critic.learn(experience, self._sampling())
        if had_table and not self.critic.has_table and self.iteration:
            # A table that proved too small has made the policy sure of what a few steps showed.
            # The network critic learns only of the actions that are taken, so it cannot undo that.
            self.theta = self.first.restore(self.actor).theta
        self._standardise(experience)
        return experience.reward.shape[-1], self._reprice(experience)

    def _standardise(self, experience: Any) -> None:
        """Let the policy's inputs follow the observations. A mean of policies needs one scaling."""
        averages = self.average.count or self.optimiser.lowered
        if not (self.sampler.takes_tables or averages):
            # A calendar's first days span so little that keeping their policy would saturate it.
            keep = not self.rollouts.traits.has_calendar
            self.theta = self.actor.restandardise(self.theta, experience.observation, keep)

    def _reprice(self, experience: Any) -> Levels | None:
        """Move the limits' prices toward those at which they are just kept."""
        if not experience.measures.size:
            return None
        levels = self.critic.levels(self.parameters)
        if self.prices.limits:
            self.prices.update(experience, levels, cautious=self.critic.has_table)
            self.critic.charge(self.prices.charges)
        return levels

    def _sampling(self) -> Sampling:
        sampling = self.rollouts.sampling(self.plan.steps)
        return sampling._replace(lowered=bool(self.optimiser.lowered))
