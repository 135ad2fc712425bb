"""From whatever the user called the environment to the things that a run needs."""

import difflib
import sys
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import gymnasium
from gymnasium.spaces import Discrete

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.files.models import is_model_file, read_mdp
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems import catalogue
from nbwpg_torch.rollouts.gym_model import read_model
from nbwpg_torch.rollouts.spaces import Spaces


@dataclass(frozen=True, kw_only=True)
class Source:
    """Which problem."""

    env: str | None = None
    """A built-in problem (see `nbwpg envs`), a .csv or .npz file, or a Gymnasium id."""
    on_terminal: Literal["absorb", "restart"] = "absorb"
    """What termination means: a state that pays nothing for ever, or a new start."""
    start: str | None = None
    """The name of the first state, for a built-in problem or a file."""
    layout: Literal["ass", "sas"] | None = None
    """The order of the axes in a .npz file whose shapes do not settle it."""
    encoding: str | None = None
    """A table's code page, if it is not Unicode or Windows-1252."""


@dataclass(frozen=True)
class Task:
    name: str
    spaces: Spaces
    model: MDP | None = None  # for simulating and for exact values; never for learning
    problem: catalogue.Problem | None = None
    make: Callable[[], gymnasium.Env] | None = None  # None: simulate the model
    restart: bool = False

    def names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Of the states and the actions of a finite problem."""
        assert self.spaces.states and self.spaces.actions
        if self.model:
            return self.model.states[: self.spaces.states.size], self.model.actions
        return self.spaces.states.names(), self.spaces.actions.names()

    def require_model(self, purpose: str) -> MDP:
        if self.model is None:
            raise InputError(
                f"{purpose} needs the transition table, and {self.name} offers none: it must be "
                "finite, with env.unwrapped.P[state][action] a list of (probability, next state, "
                "reward, terminated), under no wrapper that could change it. "
                "`nbwpg train` learns without one."
            )
        return self.model


def open_task(source: Source, env: Any = None) -> Task:
    """`env` is an MDP or a function that makes an environment. Without it, read `source.env`."""
    name, problem = source.env or "", None
    if env is None:
        if not name:
            raise InputError("Name a problem with --env, for example --env B1. See `nbwpg envs`.")
        if problem := catalogue.find(name):
            name, env = problem.name, problem.build()
        elif is_model_file(name) or Path(name).is_file():
            env = read_mdp(Path(name).expanduser(), layout=source.layout, encoding=source.encoding)
        else:
            env = partial(_make, name)
    if isinstance(env, MDP):
        model = env if source.start is None else env.starting_at(source.start)
        return Task(name or "MDP", Spaces(*map(Discrete, model.shape)), model, problem)
    if not callable(env):
        raise InputError(
            "env must be a name, a path, an MDP, or a function that makes a gymnasium.Env, such "
            f"as `lambda: gymnasium.make(...)`. It is a {type(env).__name__}."
        )
    if source.start is not None:
        raise InputError("--start is for built-in problems and files; reset() starts this one.")
    make, restart = partial(_checked, env), source.on_terminal == "restart"
    with closing(make()) as example:
        spaces = Spaces(example.observation_space, example.action_space)
        name = name or type(example.unwrapped).__name__
        return Task(name, spaces, read_model(example, spaces, restart), None, make, restart)


def _checked(make: Callable[[], Any]) -> gymnasium.Env:
    with blaming("Cannot make the environment"):
        env = make()
    if not isinstance(env, gymnasium.Env):
        raise InputError(
            f"Expected one gymnasium.Env, not a {type(env).__name__}. The trainer makes as many "
            "copies as it needs."
        )
    for space in ("observation_space", "action_space"):
        if not hasattr(env, space):
            raise InputError(f"{type(env).__name__} has no {space}. Set it in __init__.")
    return env


def _make(name: str) -> gymnasium.Env:
    if ":" in name and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # an installed command does not look in the current folder
    try:
        return gymnasium.make(name, disable_env_checker=True)
    except gymnasium.error.UnregisteredEnv as error:
        close = difflib.get_close_matches(name, [*catalogue.PROBLEMS, *gymnasium.registry], 3, 0.5)
        hint = f"Close names: {', '.join(close)}." if close else ""
        raise InputError(
            f"{name!r} is not a built-in problem ({', '.join(catalogue.PROBLEMS)}), a file or a "
            f"registered Gymnasium id. {hint}"
        ) from error
