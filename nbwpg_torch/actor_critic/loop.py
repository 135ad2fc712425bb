"""The training loop, for B runs at once: collect, evaluate, step."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Evaluation, Levels
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.actor_critic.scores import Scores, scores_at
from nbwpg_torch.actor_critic.step.optimiser import Step
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.endings import MANY_EPISODES
from nbwpg_torch.envs.probing.calendar import follows_a_calendar, whole_episodes
from nbwpg_torch.envs.probing.seeds import check_seeds
from nbwpg_torch.envs.spaces.masks import JointMask
from nbwpg_torch.improve.choosing import beats_in_table
from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.policies.networks.actor import Parameters
from nbwpg_torch.runs.ledger import budget_of
from nbwpg_torch.runs.run import State
from nbwpg_torch.runs.stages import close

_EARLY = 3  # iterations, while the actions are still random enough to show what they do not affect


class Iteration(NamedTuple):
    evaluation: Evaluation  # of the policies before the step
    scores: Scores
    step: Step
    levels: Levels | None  # of the same policies, where there are measures


class Trainer(State):
    def __iter__(self) -> Iterator[Iteration]:
        """Between iterations the state is whole, so a run can be saved or stopped there."""
        while self.iteration < self.plan.iterations:
            parameters, began, levels = self.parameters, self.env_steps, None
            if self.plan.steps:
                try:
                    parameters, experience = self._collect(parameters)
                except JointMask as fault:
                    self.sampler.close()
                    self.begin_jointly(fault, max(self.plan.due(self.iteration + 1), began))
                    continue
                levels = (
                    self._reprice(parameters, experience)
                    if self.problem.conventions.measures
                    else None
                )
            evaluation = self.critic.evaluate(parameters)
            self.critic.adapt(evaluation)
            if not self.regimes or self.regimes[-1]["name"] != evaluation.regime:
                self.regimes.append({"name": evaluation.regime.value, "from_step": began})
            scores = scores_at(self.actor, self.theta, evaluation.choices)
            step = self.optimiser.step(self.theta, scores, evaluation, self.iteration)
            self.theta, self.measurements = step.theta, []
            self.history.append(
                [float(x[0]) for x in (evaluation.gain, evaluation.bias, step.length)]
            )
            self.iteration += 1
            progress = self.iteration / self.plan.iterations
            noisy = evaluation.regime in (Regime.NOISY, Regime.EVENTS)
            self.theta = self.average.add(self.theta, progress, noisy)
            yield Iteration(evaluation, scores, step, levels)
        if self.plan.reserve:
            close(self)

    def rollout_length(self) -> Integers:
        """By run, by state or by copy of the environment, as the sampler takes it."""
        if self.config.rollout_length:
            return np.full(len(self.theta), self.config.rollout_length)
        if isinstance(self.sampler, Collector) and self.sampler.has_calendar:
            return whole_episodes(self.sampler, self.env_steps)
        length = self.critic.rollout_length(self.plan.steps)
        if (
            self.problem.make
            and self.config.preset == "default"
            and self.iteration % tuning.PROBE_EVERY == 1
        ):
            # A chain that mixes quickly may still end late, which short rollouts would never show.
            seen_enough = self.sampler.episodes.ended >= MANY_EPISODES
            return length if seen_enough else np.maximum(length, tuning.PROBE)
        return length

    def rejoin(self) -> None:
        """Carry on from the steps already taken, under another plan than the one that took them."""
        plan, reached = self.plan, self.env_steps + self.sampler.copies
        self.iteration = sum(plan.due(done + 1) < reached for done in range(plan.iterations))

    def rebudget(self, steps: int, left: int) -> None:
        """Spread a new budget over that many more iterations."""
        plan, least = (
            self.plan._replace(iterations=self.iteration + left),
            tuning.LEAST_TURN * self.sampler.copies,
        )
        reserve = budget_of(
            replace(self.config, steps=max(steps, self.env_steps)), self.problem.spaces.is_finite
        ).reserve
        steps = max(steps, self.env_steps + reserve + least * left)
        self.config = replace(self.config, steps=steps)
        self.budget = budget_of(self.config, self.problem.spaces.is_finite)
        self.plan = plan.through(self.iteration, self.env_steps, steps, self.budget.reserve)
        self.critic.budget, self.optimiser.plan = steps, self.plan

    def _collect(self, parameters: Parameters) -> tuple[Parameters, Any]:
        """Teach the critic from a new batch. The policies come back with their normaliser moved."""
        sampler, due = self.sampler, self.plan.due(self.iteration + 1)
        behaviour = self.critic.behaviour(parameters)
        # What a user's environment does with seeds and with time shows in its first steps.
        users = sampler if self.problem.make and self.config.preset == "default" else None
        if isinstance(users, Collector):
            trial = min((due - self.env_steps) // 5, max(200, 16 * sampler.copies))
            if not self.iteration and trial >= max(5, sampler.copies):
                self.env_steps += check_seeds(users, behaviour, trial)
            users.turn = users.turn + users.has_calendar  # then rollouts seldom end by themselves
        if isinstance(sampler, Collector) and self.iteration >= _EARLY:  # twins would look seasonal
            sampler.share_luck(self.critic.twins())
        steps = max(due - self.env_steps, sampler.copies)
        began = time.perf_counter()
        experience = sampler.collect(behaviour, steps, self.rollout_length())
        self.collecting += time.perf_counter() - began
        if isinstance(users, Collector) and self.iteration < _EARLY and not users.has_calendar:
            users.has_calendar = follows_a_calendar(experience)
        had_table = self.critic.has_table
        self.critic.learn(experience := self.prices.with_usage(experience))
        self.env_steps += experience.reward.shape[-1]
        if had_table and not self.critic.has_table and self.iteration:
            parameters = self._start_again()
        if self.problem.spaces.is_finite or self.average.count:  # a mean needs one scaling
            return parameters, experience
        # The first days of a calendar span so little that keeping their policy would saturate it.
        keep = not (isinstance(sampler, Collector) and sampler.has_calendar)
        self.theta = self.actor.restandardise(self.theta, experience.observation, keep)
        return self.parameters, experience

    def _start_again(self) -> Parameters:
        """A table that proved too small has made the policy sure of what a few steps showed.

        A network critic learns only of the actions that are taken, so it could not undo that.
        """
        if self.kept.is_start:
            self.theta = self.kept.restore(self.actor).theta
        elif self.first_theta is not None:
            self.theta = self.first_theta
        return self.parameters

    def _reprice(self, parameters: Parameters, experience: Any) -> Levels:
        """Move the limits' prices toward those at which they are just kept."""
        levels, has_table = self.critic.levels(parameters), self.critic.has_table
        if self.prices.limits:
            self.prices.update(experience, levels, cautious=has_table)
            self.critic.charge(self.prices.charges)
            # Near those prices, the best policy keeps changing sides of a limit.
            late = self.iteration >= self.plan.iterations / 4
            if (
                has_table
                and late
                and beats_in_table(parameters, self.kept, self.critic, self.prices)
            ):
                self.kept.keep(parameters)
        return levels
