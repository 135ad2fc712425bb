"""The presets paper-exact and paper-sampled, with the defaults of the paper's setup section."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import expit

from nbwpg_torch.critics.oracle import Oracle, rollout_schedule
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.catalogue import PAPER_PROBLEMS, PROBLEMS
from nbwpg_torch.mdp.evaluation import mixing_time
from nbwpg_torch.mdp.model import MDP, Floats, Integers
from nbwpg_torch.optim.derivatives import Landscape
from nbwpg_torch.optim.objectives import Bias, Discounted, Gain, Penalised
from nbwpg_torch.optim.optimiser import Optimiser
from nbwpg_torch.optim.paper import Ascent, GainThenBarrier, SingleObjective
from nbwpg_torch.optim.preconditioners import EXACT_ONLY
from nbwpg_torch.policies.actor import Actor
from nbwpg_torch.rollouts.experience import Sampler
from nbwpg_torch.rollouts.task import Task
from nbwpg_torch.training.config import Config, flag
from nbwpg_torch.training.presets import Method

FINE_GRID = 201  # the resolution at which the paper measures mixing times
_SPARE_STEPS = 5
_SLOWEST_MIXING = 10_000
_MOST_PAIRS, _MOST_PARAMETERS = 1000, 5000
_WITH_BIAS = ("barrier", "bias", "penalty")


def paper_method(
    task: Task, config: Config, actor: Actor, sampler: Sampler, seeds: Sequence[int]
) -> Method:
    _check_flags(config)
    mdp = task.require_model(f"--preset {config.preset}")
    _check_size(task, config, actor)
    sampled = config.preset == "paper-sampled"
    absorption_time, discount = config.absorption_time or 2, config.discount or 0.0
    inner_iterations = config.inner_iterations or 100
    iterations, batch, schedule = (config.outer_iterations or 1) * inner_iterations, 0, None
    if sampled:
        length = config.rollout_length or _mixing_bound(task, mdp) + _SPARE_STEPS + 1
        schedule = rollout_schedule(length, absorption_time, discount)
        batch = (config.episodes or 16) * length
        if config.steps and config.steps < batch:
            raise InputError(
                f"--steps must be at least {batch}, the cost of one iteration. "
                "A smaller --episodes or --rollout-length lowers it."
            )
        iterations = min(iterations, (config.steps or iterations * batch) // batch)

    oracle = Oracle(mdp, task.spaces.observation_size, len(seeds), schedule)
    landscape = Landscape(oracle, actor, absorption_time, discount)
    if not landscape.model.is_unichain and config.objective != "discounted":
        raise InputError(
            f"The paper's gradients need one recurrent class, and {task.name} can end in several. "
            "Use --preset default, or --objective discounted."
        )
    ascent = Ascent(
        landscape, config.preconditioner or "sampling", config.post_mixing or "grad-qb", sampled
    )
    optimiser: Optimiser
    if config.objective == "barrier":
        beta = config.beta or default_beta(task.problem.name if task.problem else "")
        optimiser = GainThenBarrier(len(seeds), ascent, beta, inner_iterations)
    else:
        penalised = Penalised(1.0 if config.penalty is None else config.penalty)
        named = {"gain": Gain(), "bias": Bias(), "penalty": penalised, "discounted": Discounted()}
        optimiser = SingleObjective(len(seeds), ascent, named[config.objective])
    return Method(oracle, optimiser, iterations, iterations * batch)


def default_beta(problem: str) -> float:
    return 0.1 if problem in ("A1", "A2", "A3") else 100.0


def parameter_grid(resolution: int) -> Floats:
    """[resolution^2, 2] the sigmoid policy's parameters from -10 to 10; theta1 changes fastest."""
    axis = np.linspace(-10, 10, resolution)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


def sigmoid_policies(mdp: MDP, theta: Floats) -> Floats:
    """[B, S, 2] at parameters [B, 2]."""
    logit = theta[:, :1] * np.arange(len(mdp.states)) + theta[:, 1:]
    return expit(np.stack([logit, -logit], axis=-1))


@cache
def grid_mixing_times(problem: str, resolution: int = FINE_GRID) -> Integers:
    mdp = PROBLEMS[problem].build()
    return mixing_time(mdp, sigmoid_policies(mdp, parameter_grid(resolution)))


def _mixing_bound(task: Task, mdp: MDP) -> int:
    """The paper's grid covers only its own problems. Elsewhere the uniform policy stands in."""
    if task.problem and task.problem.name in PAPER_PROBLEMS:
        return int(grid_mixing_times(task.problem.name).max())
    uniform = mdp.available / mdp.available.sum(-1, keepdims=True)
    time = int(mixing_time(mdp, uniform[None], _SLOWEST_MIXING)[0])
    if time == _SLOWEST_MIXING:
        raise InputError(
            f"Algorithm 2's rollouts must mix, and {task.name} is periodic or takes over "
            f"{_SLOWEST_MIXING:,} steps. Set --rollout-length, or use --preset paper-exact."
        )
    return time


def _check_flags(config: Config) -> None:
    """Refuse every flag that would have no effect."""
    sampled, objective = config.preset == "paper-sampled", config.objective
    with_bias = objective in _WITH_BIAS, "--objective barrier, bias or penalty"
    absorbing = config.preconditioner in (None, "sampling", "state-action")
    needs = [
        ("episodes", sampled, "--preset paper-sampled"),
        ("rollout_length", sampled, "--preset paper-sampled"),
        ("beta", objective == "barrier", "--objective barrier"),
        ("outer_iterations", objective == "barrier", "--objective barrier"),
        ("penalty", objective == "penalty", "--objective penalty"),
        ("post_mixing", *with_bias),
        ("preconditioner", *with_bias),
        ("absorption_time", *with_bias),
        ("absorption_time", absorbing, "--preconditioner sampling or state-action"),
    ]
    for name, applies, remedy in needs:
        if getattr(config, name) is not None and not applies:
            raise InputError(f"{flag(name)} has no effect here. It needs {remedy}.")
    if sampled and config.preconditioner in EXACT_ONLY:
        raise InputError(
            f"--preconditioner {config.preconditioner} cannot be sampled. "
            "Use --preset paper-exact, or --preconditioner sampling or identity."
        )
    if config.beta == 0:
        raise InputError("--beta must be above 0. For no barrier, use --objective bias.")
    if config.rollout_length == 1:
        raise InputError("--rollout-length must be at least 2: a step before mixing and one after.")


def _check_size(task: Task, config: Config, actor: Actor) -> None:
    pairs = task.spaces.observation_size * task.spaces.action_count
    parameters = sum(part.numel() for part in actor.trainable.values())
    if pairs > _MOST_PAIRS or parameters > _MOST_PARAMETERS:
        raise InputError(
            f"--preset {config.preset} uses dense matrices, so it allows {_MOST_PAIRS:,} "
            f"state-action pairs and {_MOST_PARAMETERS:,} parameters. This run has {pairs:,} and "
            f"{parameters:,}. Use --preset default."
        )
