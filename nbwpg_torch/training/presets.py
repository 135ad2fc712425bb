"""The parts that each preset puts into the one training loop."""

import math
from collections.abc import Sequence

import numpy as np

from nbwpg_torch.critics.critic import Critic
from nbwpg_torch.critics.table.critic import WIDENING, TableCritic
from nbwpg_torch.errors import InputError
from nbwpg_torch.optim.advantages import Advantages, EveryAction, SampledAction
from nbwpg_torch.optim.natural import NaturalStep
from nbwpg_torch.optim.optimiser import Method
from nbwpg_torch.policies.actor import Actor
from nbwpg_torch.policies.modules import Normaliser
from nbwpg_torch.rollouts.continuous import ContinuousSampler
from nbwpg_torch.rollouts.experience import Sampler
from nbwpg_torch.rollouts.task import Task
from nbwpg_torch.training.config import Config

_ITERATIONS = 100


def assemble(
    task: Task, config: Config, actor: Actor, sampler: Sampler, seeds: Sequence[int]
) -> Method:
    """`seeds` has one entry for each run of the batch."""
    if config.preset == "default":
        return _model_free(task, config, actor, sampler, seeds)
    from nbwpg_torch.paper.presets import Settings, paper_method

    settings = Settings(*(getattr(config, name) for name in Settings._fields))
    return paper_method(task, settings, actor, sampler, seeds)


def _model_free(
    task: Task, config: Config, actor: Actor, sampler: Sampler, seeds: Sequence[int]
) -> Method:
    critic: Critic
    advantages: Advantages
    if isinstance(sampler, ContinuousSampler):
        from nbwpg_torch.critics.network.critic import NetworkCritic

        normaliser = next(part for part in actor.module.modules() if isinstance(part, Normaliser))
        critic = NetworkCritic(sampler, normaliser, task.spaces.actions is not None, seeds[0])
        advantages, usual_steps, batches = SampledAction(), 300_000, (1_000, 2_000)
    else:
        critic = TableCritic(sampler, 0.0 if config.objective == "gain" else WIDENING)
        usual_steps = int(np.clip(10_000 * sampler.available[0].sum(), 200_000, 2_000_000))
        advantages, batches = EveryAction(), (1, 20_000)
    steps = config.steps or usual_steps
    if steps < sampler.copies:
        raise InputError(f"--steps must be at least {sampler.copies} for this environment.")
    # The cap on a batch keeps memory from growing with the budget.
    iterations = math.ceil(np.clip(_ITERATIONS, steps / batches[1], steps / batches[0]))
    use_q_1 = config.post_mixing != "none"
    optimiser = NaturalStep(
        len(seeds), iterations, advantages, config.objective, use_q_1, config.tie_tolerance
    )
    return Method(critic, optimiser, iterations, steps)
