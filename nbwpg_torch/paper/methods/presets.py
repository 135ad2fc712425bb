"""The presets paper-exact and paper-sampled, with the defaults of the paper's setup section."""

from typing import NamedTuple

from nbwpg_torch.actor_critic.plan import Plan
from nbwpg_torch.actor_critic.step.optimiser import Optimiser
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.paper.methods.derivatives import Landscape
from nbwpg_torch.paper.methods.mixing import mixing_bound
from nbwpg_torch.paper.methods.objectives import Bias, Discounted, Gain, Penalised
from nbwpg_torch.paper.methods.oracle import Oracle, rollout_schedule
from nbwpg_torch.paper.methods.preconditioners import EXACT_ONLY
from nbwpg_torch.paper.methods.steps import Ascent, GainThenBarrier, SingleObjective
from nbwpg_torch.policies.networks.actor import Actor

_SPARE_STEPS = 5
_MOST_PAIRS, _MOST_PARAMETERS = 1000, 5000
_WITH_BIAS = ("barrier", "bias", "penalty")


class Settings(NamedTuple):
    """The run's settings that these presets read. None stands for the paper's own choice."""

    preset: str
    objective: str
    steps: int | None
    rollout_length: int | None
    post_mixing: str | None
    preconditioner: str | None
    absorption_time: int | None
    beta: float | None
    discount: float | None
    penalty: float | None
    outer_iterations: int | None
    inner_iterations: int | None
    episodes: int | None


def paper_method(
    problem: Problem, config: Settings, actor: Actor, runs: int
) -> tuple[Oracle, Optimiser, Plan]:
    _check_flags(config)
    mdp = problem.require_model(f"--preset {config.preset}")
    _check_size(problem, config, actor)
    sampled = config.preset == "paper-sampled"
    absorption_time, discount = config.absorption_time or 2, config.discount or 0.0
    inner_iterations = config.inner_iterations or 100
    iterations, batch, schedule = (config.outer_iterations or 1) * inner_iterations, 0, None
    if sampled:
        length = config.rollout_length or mixing_bound(problem, mdp) + _SPARE_STEPS + 1
        schedule = rollout_schedule(length, absorption_time, discount)
        batch = (config.episodes or 16) * length
        if config.steps and config.steps < batch:
            raise InputError(
                f"--steps must be at least {batch}, the cost of one iteration. "
                "A smaller --episodes or --rollout-length lowers it."
            )
        iterations = min(iterations, (config.steps or iterations * batch) // batch)

    oracle = Oracle(mdp, problem.spaces.observation_size, runs, schedule)
    landscape = Landscape(oracle, actor, absorption_time, discount)
    if not landscape.model.is_unichain and config.objective != "discounted":
        raise InputError(
            f"The paper's gradients need one recurrent class, and {problem.name} can end in "
            "several. Use --preset default, or --objective discounted."
        )
    ascent = Ascent(
        landscape, config.preconditioner or "sampling", config.post_mixing or "grad-qb", sampled
    )
    optimiser: Optimiser
    if config.objective == "barrier":
        beta = config.beta or default_beta(problem.built_in.name if problem.built_in else "")
        optimiser = GainThenBarrier(runs, ascent, beta, inner_iterations)
    else:
        penalised = Penalised(1.0 if config.penalty is None else config.penalty)
        named = {"gain": Gain(), "bias": Bias(), "penalty": penalised, "discounted": Discounted()}
        optimiser = SingleObjective(runs, ascent, named[config.objective])
    return oracle, optimiser, Plan(iterations, iterations * batch)


def default_beta(problem: str) -> float:
    return 0.1 if problem in ("A1", "A2", "A3") else 100.0


def _check_flags(config: Settings) -> None:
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


def _check_size(problem: Problem, config: Settings, actor: Actor) -> None:
    pairs = problem.spaces.observation_size * problem.spaces.action_count
    parameters = sum(part.numel() for part in actor.trainable.values())
    if pairs > _MOST_PAIRS or parameters > _MOST_PARAMETERS:
        raise InputError(
            f"--preset {config.preset} uses dense matrices, so it allows {_MOST_PAIRS:,} "
            f"state-action pairs and {_MOST_PARAMETERS:,} parameters. This run has {pairs:,} and "
            f"{parameters:,}. Use --preset default."
        )
