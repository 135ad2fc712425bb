"""The training loop, for B runs at once: collect, evaluate, step."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from nbwpg_torch.assessment.exact import ExactValues
from nbwpg_torch.assessment.measure import Known, measure
from nbwpg_torch.assessment.playing import likeliest_in_table, likeliest_on_vectors
from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.envs.task import Task
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.optim.optimiser import Step
from nbwpg_torch.policies.actor import Actor, Policies, flat_parameters
from nbwpg_torch.policies.build import BUILT_IN, build_policy
from nbwpg_torch.policies.distributions import distribution_of
from nbwpg_torch.policies.scores import Scores, rehearse, scores_at
from nbwpg_torch.rollouts.calendar import follows_a_calendar, whole_episodes
from nbwpg_torch.rollouts.collector import Collector
from nbwpg_torch.rollouts.endings import MANY_EPISODES
from nbwpg_torch.rollouts.samplers import open_sampler
from nbwpg_torch.rollouts.seeds import check_seeds
from nbwpg_torch.stateful import Stateful
from nbwpg_torch.training import defaults
from nbwpg_torch.training.config import Config
from nbwpg_torch.training.presets import assemble

_PROBE = 1000  # steps
_EARLY = 3  # iterations, while the actions are still random enough to show what they do not affect


class Start(NamedTuple):
    """All that tells the runs of a batch apart."""

    seed: int
    init: tuple[float, float] | None = None

    def stream(self) -> int:
        """Mixing in `init` keeps the starts of a grid from sharing their luck."""
        bits = (np.array(self.init or (0.0, 0.0)) + 0.0).view(np.uint64).tolist()
        return int(np.random.SeedSequence([self.seed, *bits]).generate_state(1, np.uint64)[0])


class Iteration(NamedTuple):
    evaluation: Evaluation  # of the policies before the step
    scores: Scores
    step: Step


class Trainer(Stateful):
    saved = (
        *("iteration", "env_steps", "theta", "first_theta", "history", "regimes", "measurements"),
        *("module", "sampler", "critic", "optimiser"),
    )

    def __init__(
        self,
        task: Task,
        config: Config,
        starts: Sequence[Start] | None = None,
        module: nn.Module | None = None,
    ) -> None:
        self.task, self.config = task, config = defaults.settle(task, config, module is not None)
        starts = starts or [Start(config.seed, config.init)]
        policy = str(config.policy) if module is None else module
        if policy != "sigmoid" and any(start.init for start in starts):
            raise InputError("--init and --grid set the sigmoid policy. Add --policy sigmoid.")
        modules = [build_policy(policy, task.spaces, *start, config.width or 0) for start in starts]
        self.module = modules[0]
        self.actor = Actor(self.module, task.spaces.observation_size, config.device)
        self.theta = torch.stack([flat_parameters(module) for module in modules])  # [B, P]
        if policy not in BUILT_IN:
            rehearse(self.actor, self.theta[0], task.spaces)
        self.first_theta: torch.Tensor | None = self.theta  # older checkpoints did not keep it
        self._seeds = seeds = [start.stream() for start in starts]
        paired = config.preset == "default"  # the paper draws from one stream
        self.sampler = open_sampler(task, seeds, defaults.copies(config), paired)
        try:
            method = assemble(task, config, self.actor, self.sampler, seeds)
        except BaseException:
            self.sampler.close()
            raise
        self.critic, self.optimiser, self.plan = method
        self.regimes: list[dict[str, Any]] = []  # each one's name, and the step at which it began
        self.exact = ExactValues(task, self.sampler, self.critic)  # the learner never reads these
        self.iteration, self.env_steps = 0, task.checking_steps
        # For each iteration, the first run's estimated gain and bias, and the length of its step.
        self.history: list[list[float]] = []
        self.measurements: list[dict[str, Any]] = []  # of the policies as they now stand

    def __iter__(self) -> Iterator[Iteration]:
        """Between iterations the state is whole, so a run can be saved or stopped there."""
        while self.iteration < self.plan.iterations:
            policies, began = self.policies, self.env_steps
            if self.plan.steps:
                policies = self._collect(policies)
            evaluation = self.critic.evaluate(policies)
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
            yield Iteration(evaluation, scores, step)
        if self.plan.reserve:
            self._measure()

    @property
    def policies(self) -> Policies:
        return Policies(self.actor, self.theta)

    def evaluate(self) -> Evaluation:
        """The critic's view of the policies as they now stand."""
        return self.critic.evaluate(self.policies)

    def rollout_length(self) -> Integers:
        """By run, by state or by copy of the environment, as the sampler takes it."""
        if self.config.rollout_length:
            return np.full(len(self.theta), self.config.rollout_length)
        if isinstance(self.sampler, Collector) and self.sampler.has_calendar:
            return whole_episodes(self.sampler, self.env_steps)
        length = self.critic.rollout_length(self.plan.steps)
        if self.task.make and self.config.preset == "default" and self.iteration % 10 == 1:
            # A chain that mixes quickly may still end late, which short rollouts would never show.
            seen_enough = self.sampler.episodes.ended >= MANY_EPISODES
            return length if seen_enough else np.maximum(length, _PROBE)
        return length

    def rejoin(self) -> None:
        """Carry on from the steps already taken, under another plan than the one that took them."""
        plan, reached = self.plan, self.env_steps + self.sampler.copies
        self.iteration = sum(plan.due(done + 1) < reached for done in range(plan.iterations))

    def known(self) -> Known:
        """What training has shown of the environment, for measuring a policy on it."""
        sampler = self.sampler
        if not isinstance(sampler, Collector):
            return Known()
        episodes = sampler.episodes
        longest = max(episodes.limit, int(episodes.lengths[1])) or sampler.envs.time_limit or 0
        ending = int(episodes.lengths[1]) * (self.task.rules.on_terminal == "absorb")
        return Known(longest, sampler.replays, sampler.has_calendar, self.config.copies, ending)

    def _collect(self, policies: Policies) -> Policies:
        """Teach the critic from a new batch. The policies come back with their normaliser moved."""
        sampler, due = self.sampler, self.plan.due(self.iteration + 1)
        behaviour = self.critic.behaviour(policies)
        # What a user's environment does with seeds and with time shows in its first steps.
        users = sampler if self.task.make and self.config.preset == "default" else None
        if isinstance(users, Collector):
            trial = min((due - self.env_steps) // 5, max(200, 16 * sampler.copies))
            if not self.iteration and trial >= max(5, sampler.copies):
                self.env_steps += check_seeds(users, behaviour, trial)
            users.turn = users.turn + users.has_calendar  # then rollouts seldom end by themselves
        steps = max(due - self.env_steps, sampler.copies)
        experience = sampler.collect(behaviour, steps, self.rollout_length())
        if isinstance(users, Collector) and self.iteration < _EARLY and not users.has_calendar:
            users.has_calendar = follows_a_calendar(experience)
        self.critic.learn(experience)
        self.env_steps += experience.reward.shape[-1]
        if self.task.spaces.is_finite:
            return policies
        # The first days of a calendar span so little that keeping their policy would saturate it.
        keep = not (isinstance(sampler, Collector) and sampler.has_calendar)
        self.theta = self.actor.restandardise(self.theta, experience.observation, keep)
        return self.policies

    def _measure(self) -> None:
        """Spend the steps that are left on the final policies, unless more have measured them."""
        task, steps = self.task, self.plan.steps - self.env_steps
        earlier = self.measurements[0]["offered"] if self.measurements else 0
        least = max(self.plan.reserve // 2, self.sampler.copies * task.is_vector)
        if steps <= earlier or steps < least:
            return
        if task.spaces.is_finite:
            logits = self.policies.logits.detach().numpy()
            behaviour: Any = likeliest_in_table(logits, self.sampler.available)
        else:
            behaviour = likeliest_on_vectors(self.policies, distribution_of(task.spaces.actions))
        surprises = self.critic.surprises(self.evaluate())
        self.sampler.close()  # a simulator may allow only one instance at a time
        seeds = [(seed + self.env_steps + 1) % 2**64 for seed in self._seeds]
        found = measure(task, behaviour, steps, seeds, self.known(), surprises)
        self.measurements = [each.record() | {"offered": steps} for each in found]
        self.env_steps += found[0].steps
