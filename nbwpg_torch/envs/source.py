"""A `Problem`, from whatever the user called the environment."""

import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv

from nbwpg_torch.envs.adapters.simulation import Simulated
from nbwpg_torch.envs.interface import Conventions
from nbwpg_torch.envs.maker import Maker, by_name, may_lend
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.published import read_model
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.mdp.files.models import is_model_file, read_mdp
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems import catalogue
from nbwpg_torch.problems.operations import OPERATIONS
from nbwpg_torch.problems.simulation import DURATION, OperationsSimulation


@dataclass(frozen=True, kw_only=True)
class Source:
    """Which problem."""

    env: str | None = None
    """A built-in problem (see `nbwpg envs`), a model file (.csv, .xlsx, .ods, .npz or .mat), a
    Gymnasium id, or file.py:Name."""
    env_kwargs: dict[str, Any] | None = None
    """Arguments of the environment or the built-in problem, as in lead=4 demand=poisson."""
    on_terminal: Literal["absorb", "restart", "truncate"] = "absorb"
    """What termination means: a state that pays nothing for ever, a new start, or a time limit."""
    on_truncation: Literal["continue", "end"] = "continue"
    """What truncation means: a time limit on a task that goes on, or a real end."""
    duration_key: str | None = None
    """The key of info that holds the time that a step took. The gain is then for each unit of
    time."""
    cost: bool = False
    """The rewards are minus costs, so speak of cost."""
    observation_names: tuple[str, ...] = ()
    """A name for each number in an observation, for pictures and short rules."""
    action_names: tuple[str, ...] = ()
    """A name for each number in an action, or for each choice of a Discrete one."""
    start: str | None = None
    """The name of the first state, for a built-in problem or a file."""
    layout: Literal["ass", "sas", "ssa"] | None = None
    """The order of the axes in a .npz or .mat file whose shapes do not settle it."""
    sheet: str | None = None
    """The sheet to read, if a workbook holds several models."""
    encoding: str | None = None
    """A table's code page, if it is not Unicode or Windows-1252."""


def open_problem(source: Source, env: Any = None) -> Problem:
    """`env` is an MDP or a function that makes an environment. Without it, read `source.env`."""
    problem = _opened(source, env)
    names = (
        source.observation_names or problem.given_names[0],
        source.action_names or problem.given_names[1],
    )
    reopen = partial(_reopened, source, env)
    return replace(problem, told_costs=source.cost, given_names=names, reopen=reopen)


def _reopened(source: Source, env: Any, changes: Mapping[str, Any]) -> Problem:
    if isinstance(env, MDP) or is_model_file(source.env or ""):
        raise InputError("A table has no arguments.")
    return _opened(replace(source, env_kwargs={**(source.env_kwargs or {}), **changes}), env)


def _opened(source: Source, env: Any) -> Problem:
    name, built_in, arguments = source.env or "", None, source.env_kwargs or {}
    named = env is None
    if env is None:
        if not name:
            raise InputError("Name a problem with --env, for example --env B1. See `nbwpg envs`.")
        if built_in := catalogue.find(name):
            name, env, arguments = built_in.name, _build(built_in.build, name, arguments), {}
        elif name.lower() in OPERATIONS:
            name, env = name.lower(), _build(OPERATIONS[name.lower()][0], name, arguments)
            _refuse_unused(source, name, "start", "duration_key")
            example = OperationsSimulation(env)
            spaces = Spaces(example.single_observation_space, example.single_action_space)
            return Problem(name, spaces, operations=env)
        elif is_model_file(name) or (Path(name).is_file() and not name.endswith(".py")):
            env = read_mdp(
                Path(name).expanduser(),
                layout=source.layout,
                encoding=source.encoding,
                sheet=source.sheet,
            )
        else:
            env = partial(by_name, name)
    if isinstance(env, MDP):
        _refuse_unused(source, name or "an MDP", "duration_key", *["env_kwargs"] * bool(arguments))
        model = env if source.start is None else env.starting_at(source.start)
        spaces = Spaces(Discrete(model.shape[0]), Discrete(model.shape[1]), None, model.coordinates)
        conventions = Conventions(duration_key=None if model.duration is None else DURATION)
        return Problem(
            name or "MDP", spaces, model=model, built_in=built_in, conventions=conventions
        )
    if not callable(env):
        raise InputError(
            "env must be a name, a path, an MDP, or a function that makes a gymnasium.Env, such "
            f"as `lambda: gymnasium.make(...)`. It is a {type(env).__name__}."
        )
    if source.start is not None:
        raise InputError("--start is for built-in problems and files; reset() starts this one.")
    if source.on_terminal == "truncate" and source.on_truncation == "end":
        raise InputError("--on-terminal truncate and --on-truncation end contradict each other.")
    make = Maker(partial(env, **arguments), may_lend(name if named else env))
    conventions = Conventions(source.on_terminal, source.duration_key, source.on_truncation)
    with make.example() as example:
        if isinstance(loop := example.unwrapped, Simulated):
            _refuse_unused(source, "a model with its own clock", "duration_key")
            loop.peek()
            spaces = Spaces(example.observation_space, example.action_space)
            conventions = conventions._replace(duration_key=DURATION if loop.has_clock else None)
            return Problem(
                name or loop.name,
                spaces,
                make=make,
                conventions=conventions,
                counts_costs=loop.is_cost,
            )
        name = name or type(example.unwrapped).__name__
        names: Any = tuple(
            _names_on(example, f"{kind}_names") for kind in ("observation", "action")
        )
        if isinstance(example, VectorEnv):
            spaces = Spaces(example.single_observation_space, example.single_action_space)
            return Problem(
                name,
                spaces,
                make=make,
                vector_size=example.num_envs,
                conventions=conventions,
                given_names=names,
            )
        spaces = Spaces(*deepcopy((example.observation_space, example.action_space)))
        return Problem(
            name,
            spaces,
            model=read_model(example, spaces, conventions),
            make=make,
            conventions=conventions,
            given_names=names,
        )


def _names_on(env: Any, attribute: str) -> tuple[str, ...]:
    names = getattr(env.unwrapped, attribute, None)
    return tuple(map(str, names)) if isinstance(names, list | tuple) else ()


def _build(build: Callable[..., Any], name: str, arguments: dict[str, Any]) -> Any:
    known = inspect.signature(build).parameters
    if unknown := [key for key in arguments if key not in known]:
        raise InputError(
            f"{name} has no argument {unknown[0]!r}. It takes {', '.join(known) or 'none'}."
        )
    return build(**arguments)


def _refuse_unused(source: Source, name: str, *settings: str) -> None:
    for setting in settings:
        if getattr(source, setting) is not None:
            raise InputError(f"{flag(setting)} has no effect on {name}. Leave it out.")
