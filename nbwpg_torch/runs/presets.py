"""The critic, the optimiser and the plan that each preset puts into the one actor-critic."""

import math
from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Discrete

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Critic
from nbwpg_torch.actor_critic.critics.table.critic import TableCritic
from nbwpg_torch.actor_critic.loop import ActorCritic
from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.prices import Prices
from nbwpg_torch.actor_critic.rollouts import Rollouts
from nbwpg_torch.actor_critic.step.natural import NaturalStep
from nbwpg_torch.actor_critic.step.optimiser import Optimiser
from nbwpg_torch.envs.collection.opening import open_sampler
from nbwpg_torch.envs.collection.sampler import Sampler
from nbwpg_torch.envs.limits import usage_of
from nbwpg_torch.envs.measures import ROW_REWARDS
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import MOST_PAIRS
from nbwpg_torch.errors import InputError
from nbwpg_torch.policies.networks.actor import Actor, Parameters, Snapshot
from nbwpg_torch.runs import defaults
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.defaults import row_width

_LARGEST_TABLE_BATCH, _LARGEST_BATCH = 20_000, 300_000  # so that memory does not grow


def open_learner(
    problem: Problem,
    config: Config,
    start: Parameters,
    first: Snapshot,
    seeds: Sequence[int],
    opening: int,
    reserve: int,
) -> ActorCritic:
    """With its environments open. `seeds` has one entry for each run of the batch.

    The stages before learning have taken `opening` steps, and `reserve` are for those after it.
    """
    is_default = config.preset == "default"  # the paper draws from one stream, and probes nothing
    sampler = open_sampler(problem, seeds, defaults.copies(problem, config), paired=is_default)
    try:
        method = _method(problem, config, start.actor, sampler, seeds, opening, reserve)
    except BaseException:
        sampler.close()
        raise
    length = np.full(len(seeds), config.rollout_length) if config.rollout_length else None
    is_unknown = is_default and bool(problem.make)
    rollouts = Rollouts(sampler, problem.traits, is_unknown, length, bool(problem.vary))
    prices = Prices(problem.bounds, problem.conventions.measures.columns)
    return ActorCritic(start, first, rollouts, *method, prices)


def _method(
    problem: Problem,
    config: Config,
    actor: Actor,
    sampler: Sampler,
    seeds: Sequence[int],
    opening: int,
    reserve: int,
) -> tuple[Critic, Optimiser, Plan]:
    if config.preset != "default":
        from nbwpg_torch.paper.methods.presets import Settings, paper_method

        if problem.conventions.duration_key or problem.operations:
            raise InputError(
                "The paper's presets need a finite model whose steps all take the same time. Use "
                "--preset default."
            )
        settings = Settings(*(getattr(config, name) for name in Settings._fields))
        return paper_method(problem, settings, actor, len(seeds))

    assert config.steps
    if config.steps < (least := sampler.copies * (1 if problem.spaces.is_finite else 2)):
        raise InputError(f"--steps must be at least {least} for this environment.")
    widening = tuning.WIDENING * (config.objective != "gain")
    timed = bool(problem.conventions.duration_key)
    if problem.spaces.is_finite:
        steps = config.steps
        iterations = np.clip(
            tuning.TABLE_ITERATIONS,
            steps / _LARGEST_TABLE_BATCH,
            max((steps - reserve - opening) // sampler.copies, 1),
        )
        critic: Critic = TableCritic(sampler.available, widening, timed)
        plan = Plan(
            math.ceil(iterations), steps, reserve=reserve * (steps - reserve >= sampler.copies)
        )
    else:
        critic, plan = _for_vectors(problem, config, sampler, widening, seeds[0], opening, reserve)
    plan = plan._replace(opening=opening, head_start=tuning.HEAD_START * bool(config.start_from))
    use_q_1 = config.post_mixing != "none"
    return critic, NaturalStep(len(seeds), config.objective, use_q_1, config.tie_tolerance), plan


def _for_vectors(
    problem: Problem,
    config: Config,
    sampler: Sampler,
    widening: float,
    seed: int,
    opening: int,
    reserve: int,
) -> tuple[Critic, Plan]:
    from nbwpg_torch.actor_critic.critics.network.by_row import ByRow
    from nbwpg_torch.actor_critic.critics.network.critic import NetworkCritic
    from nbwpg_torch.actor_critic.critics.network.window import MOST_ENTRIES
    from nbwpg_torch.actor_critic.critics.observation_table import ObservationTable, TableOrNetwork

    spaces, steps, insist = problem.spaces, config.steps or 0, config.critic == "table"
    size, actions = spaces.observation_size, spaces.action_count
    reserve = max(reserve, sampler.copies)
    # The batches grow with the budget, and the work that does not depend on their size is shared.
    largest = (
        min(_LARGEST_BATCH, MOST_ENTRIES / (size + actions))
        * (1 + tuning.BATCH_GROWTH)
        / (2 * tuning.BATCH_GROWTH)
    )
    finite = spaces.actions.is_finite
    most_iterations = tuning.SOFTMAX_ITERATIONS if finite else tuning.GAUSSIAN_ITERATIONS
    if spaces.layout or (problem.traits.is_random and finite):
        afforded = 0 if spaces.layout else steps // tuning.NOISY_BATCH
        most_iterations = min(most_iterations, max(afforded, tuning.COSTLY_ITERATIONS))
    iterations = max(min(tuning.ROOT_ITERATIONS * steps**0.5, most_iterations), steps / largest)
    most_batches = (steps - reserve - opening) / (tuning.LEAST_TURN * sampler.copies)
    iterations = max(int(min(iterations, most_batches)), 1)

    if insist and spaces.view.outputs != "joint":
        raise InputError("--critic table needs a short list of actions. Use --critic network.")
    most = 0
    if spaces.view.outputs == "joint" and config.critic != "network" and not spaces.layout:
        most = min(
            max(
                steps // (tuning.STEPS_FOR_A_PAIR * actions),
                tuning.COUNTED[0] * (actions <= tuning.FEW_ACTIONS),
            ),
            tuning.COUNTED[1],
        )
        most = min(MOST_PAIRS // actions, 10_000) if insist else most
    table = ObservationTable(size, actions, widening, bool(problem.conventions.duration_key))
    width = tuning.CRITIC_WIDTHS[size >= tuning.MANY_INPUTS[finite]]
    width = row_width(spaces.layout) if spaces.layout else width
    measures, by_row = problem.conventions.measures, None
    # A choice of one row is a single action, which answers for all their rewards.
    has_parts = not isinstance(spaces.action, Discrete)
    if spaces.layout and has_parts and measures.arrays.get(ROW_REWARDS) == spaces.rows:
        by_row = ByRow(spaces.layout, measures, usage_of(problem.bounds, measures.columns)[0])
    network = NetworkCritic(spaces, width, steps, seed, problem.traits.is_random, by_row)
    critic = TableOrNetwork(table, network, most, steps, insist)
    growth = float(
        np.clip(2 * steps / (iterations * tuning.FIRST_BATCH) - 1, 1, tuning.BATCH_GROWTH)
    )
    return critic, Plan(iterations, steps, growth, reserve)
