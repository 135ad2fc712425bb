"""The training loop, for B runs at once: collect, evaluate, step."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.optim.optimiser import Step
from nbwpg_torch.policies.actor import Actor, Policies, flat_parameters
from nbwpg_torch.policies.build import BUILT_IN, build_policy
from nbwpg_torch.policies.scores import Scores, rehearse
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS
from nbwpg_torch.rollouts.continuous import ContinuousSampler
from nbwpg_torch.rollouts.experience import Sampler
from nbwpg_torch.rollouts.finite import FiniteSampler
from nbwpg_torch.rollouts.simulator import Simulator
from nbwpg_torch.rollouts.task import Task
from nbwpg_torch.stateful import Stateful
from nbwpg_torch.training.config import Config
from nbwpg_torch.training.presets import assemble

_COPIES = 4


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
    saved = ("iteration", "env_steps", "theta", "module", "sampler", "critic", "optimiser")

    def __init__(
        self,
        task: Task,
        config: Config,
        starts: Sequence[Start] | None = None,
        module: nn.Module | None = None,
    ) -> None:
        self.task, self.config = task, config
        starts = starts or [Start(config.seed, config.init)]
        policy = policy_name(task, config) if module is None else module
        if policy != "sigmoid" and any(start.init for start in starts):
            raise InputError("--init and --grid set the sigmoid policy. Add --policy sigmoid.")
        modules = [build_policy(policy, task.spaces, *start) for start in starts]
        self.module = modules[0]
        self.actor = Actor(self.module, task.spaces.observation_size, config.device)
        self.theta = torch.stack([flat_parameters(module) for module in modules])  # [B, P]
        if policy not in BUILT_IN:
            rehearse(self.actor, self.theta[0], task.spaces)
        seeds = [start.stream() for start in starts]
        self.sampler = _sampler(task, seeds)
        self.critic, self.optimiser, self.iterations, self.budget = assemble(
            task, config, self.actor, self.sampler, seeds
        )
        self.iteration = self.env_steps = 0

    def __iter__(self) -> Iterator[Iteration]:
        """Between iterations the state is whole, so a run can be saved or stopped there."""
        actor, critic = self.actor, self.critic
        while self.iteration < self.iterations:
            policies = Policies(actor, self.theta)
            if steps := self._next_batch():
                behaviour = critic.behaviour(policies)
                critic.learn(self.sampler.collect(behaviour, steps, self.rollout_length()))
            evaluation = critic.evaluate(policies)
            critic.adapt(evaluation)
            scores = Scores(actor, self.theta, evaluation.choices)
            step = self.optimiser.step(self.theta, scores, evaluation, self.iteration)
            self.theta = step.theta
            self.iteration += 1
            self.env_steps += steps
            yield Iteration(evaluation, scores, step)

    def evaluate(self) -> Evaluation:
        """Of the policies as they now stand."""
        return self.critic.evaluate(Policies(self.actor, self.theta))

    def rollout_length(self) -> Integers:
        """[B], or [B, S] where it depends on the state that a rollout is in."""
        if self.config.rollout_length:
            return np.full(len(self.theta), self.config.rollout_length)
        return self.critic.rollout_length(self.budget)

    def full_config(self) -> Config:
        """With the budget spelled out, so that a stored run outlives a change of defaults."""
        return (
            replace(self.config, steps=self.budget)
            if self.config.preset == "default"
            else self.config
        )

    def _next_batch(self) -> int:
        due = self.budget * (self.iteration + 1) // self.iterations - self.env_steps
        return due - due % self.sampler.copies


def policy_name(task: Task, config: Config) -> str:
    if config.policy:
        return config.policy
    if task.problem and task.problem.name in PAPER_PROBLEMS:
        return "sigmoid"
    return "softmax" if task.spaces.is_finite else "mlp"


def _sampler(task: Task, seeds: Sequence[int]) -> Sampler:
    if task.make is None:
        return Simulator(task.require_model("Simulation"), seeds)
    (seed,) = seeds
    if task.spaces.is_finite:
        return FiniteSampler(task.make, task.spaces, seed, task.restart)
    return ContinuousSampler(task.make, task.spaces, seed, task.restart, _COPIES)
