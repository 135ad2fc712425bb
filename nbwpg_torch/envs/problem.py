"""A `Problem`, from whatever the user called the environment."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from gymnasium.spaces import Discrete
from gymnasium.vector import VectorEnv

from nbwpg_torch.envs.adapters.simulation import Simulated
from nbwpg_torch.envs.interface import Conventions, Envs
from nbwpg_torch.envs.limits import Limit
from nbwpg_torch.envs.maker import Maker, by_name, may_lend
from nbwpg_torch.envs.measures import Measures
from nbwpg_torch.envs.plain import PlainEnvs
from nbwpg_torch.envs.published import read_model
from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.envs.spaces.enumeration import component_names
from nbwpg_torch.envs.spaces.names import Labels, labels_of
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.envs.vector import VectorEnvs
from nbwpg_torch.errors import InputError, flag
from nbwpg_torch.mdp.files.models import is_model_file, read_mdp
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems import catalogue
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import OPERATIONS, Operations
from nbwpg_torch.problems.simulation import DURATION, ModelSimulation, OperationsSimulation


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


@dataclass(frozen=True)
class Problem:
    """An environment, how its steps are read, and all that is known of it. It opens copies."""

    name: str
    spaces: Spaces
    # Steps come from `make`, or else from the built-in simulator `operations`, or else `model`.
    make: Maker | None = None
    operations: Operations | None = None
    model: MDP | None = None  # it serves simulation and exact values, but never learning
    built_in: catalogue.BuiltIn | None = None
    conventions: Conventions = Conventions()  # noqa: RUF009
    limits: tuple[Limit, ...] = ()  # as they were given
    traits: Traits = Traits()  # noqa: RUF009
    counts_costs: bool = False  # whether a model with its own loop reports costs
    told_costs: bool = False  # whether the user has said that the rewards are minus costs
    given_names: tuple[Sequence[str], Sequence[str]] = ((), ())  # of the inputs and the actions
    has_view: bool = False  # whether it has been decided how the policy sees the spaces

    vector_size: int = 0  # the copies in a user's vector environment, or 0 for any other kind
    most_copies: int | None = None  # that may be open at once in one process
    pool: Any = None  # the workers that collect its steps, unless this process does

    @property
    def is_cost(self) -> bool:
        return self.told_costs or self.has_costs

    @property
    def has_costs(self) -> bool:
        """Whether the problem itself gives costs, so that their sign is not in doubt."""
        return bool(self.counts_costs or self.operations or (self.model and self.model.is_cost))

    @property
    def is_model(self) -> bool:
        """Whether rollouts come from simulating `model`."""
        return not self.make and not self.operations

    @property
    def bounds(self) -> list[Limit]:
        """The limits, each on a single column of the measures or on a ratio of two."""
        return [x for limit in self.limits for x in limit.by_row(self.conventions.measures)]

    @property
    def ratios(self) -> list[tuple[str, str]]:
        """The pairs of columns whose ratio a limit bounds. The totals come first."""
        return list(
            dict.fromkeys((x.measure, x.per) for x in (*self.limits, *self.bounds) if x.per)
        )

    def seen_as(self, view: View) -> "Problem":
        return replace(self, spaces=self.spaces.seen_as(view), has_view=True)

    def with_traits(self, traits: Traits) -> "Problem":
        keys = tuple(dict.fromkeys([*self.conventions.measures.keys, *traits.arrays]))
        conventions = self.conventions._replace(measures=Measures(keys, traits.arrays))
        return replace(self, traits=traits, conventions=conventions)

    def measuring(self, measures: Sequence[str], limits: Sequence[Limit] = ()) -> "Problem":
        """With those limits, and with every key of info that they or `measures` name."""
        bounded = (name for limit in limits for name in (limit.measure, limit.per) if name)
        keys = tuple(dict.fromkeys([*measures, *bounded]))
        if keys and self.is_model:
            raise InputError(
                f"{self.name} is a table, so it has no info that could hold {keys[0]!r}. "
                "Measures and limits need a simulator."
            )
        conventions = self.conventions._replace(measures=Measures(keys))
        return replace(self, conventions=conventions, limits=tuple(limits))

    def open(self, copies: int) -> Envs:
        """That many copies, if it is up to us. A user's vector environment has its own number."""
        spaces, conventions, make = self.spaces, self.conventions, self.make
        if self.operations:
            simulation: VectorEnv = OperationsSimulation(self.operations, copies)
        elif make is None:
            simulation = ModelSimulation(self.require_model("Simulation"), copies)
        elif isinstance((envs := make.several(copies))[0], VectorEnv):
            return VectorEnvs(envs[0], spaces, conventions, make.release)
        else:
            return PlainEnvs(envs, spaces, conventions, make.release)
        return VectorEnvs(simulation, spaces, conventions, VectorEnv.close)

    def names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the states and of the actions, on a finite problem."""
        assert self.spaces.states
        if self.model:
            return self.model.states[: self.spaces.states.size], self.model.actions
        return self.spaces.states.names(), self.spaces.actions.choices.names()

    def input_name(self, index: int) -> str:
        """What to call one of the numbers in an observation."""
        if self.spaces.coordinates is not None:
            return f"state[{index}]"
        if self.operations:
            return self.operations.labels[0][index]
        if self.given_names[0] and not self.spaces.layout:
            return self.labels().inputs[index]
        return component_names(self.spaces.observation, "observation")[index]

    def labels(self) -> Labels:
        """An environment's own attributes may mean something else, so a misfit there is ignored."""
        inputs, actions = self.given_names
        if self.operations:
            own, rows = self.operations.labels, self.spaces.rows
            if self.spaces.layout:  # those of the first row, without its number
                own = tuple(
                    [x.partition(": ")[2] for x in each[: len(each) // rows]] for each in own
                )  # type: ignore[assignment]
            inputs, actions = inputs or own[0], actions or own[1]
        labels = labels_of(self.spaces)
        for given in ({"inputs": inputs}, {"actions": actions}):
            with suppress(InputError):
                named = labels_of(self.spaces, **given)
                labels = named._replace(inputs=labels.inputs) if "actions" in given else named
        return labels

    def require_model(self, purpose: str) -> MDP:
        if self.operations:
            return model_of(self.operations)
        if self.model is None:
            raise InputError(
                f"{purpose} needs the transition table, and {self.name} offers none: it must be "
                "finite, with env.unwrapped.P[state][action] a list of (probability, next state, "
                "reward, terminated), under no wrapper that could change it. "
                "`nbwpg train` learns without one."
            )
        return self.model


def open_problem(source: Source, env: Any = None) -> Problem:
    """`env` is an MDP or a function that makes an environment. Without it, read `source.env`."""
    problem = _opened(source, env)
    names = (
        source.observation_names or problem.given_names[0],
        source.action_names or problem.given_names[1],
    )
    return replace(problem, told_costs=source.cost, given_names=names)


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
