"""Making a user's environment, and checking that it is one."""

import difflib
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.vector import VectorEnv

from nbwpg_torch import imports
from nbwpg_torch.envs.adapters.simulation import Simulated, as_maker
from nbwpg_torch.envs.adapters.stable_baselines import FromVecEnv, is_vec_env
from nbwpg_torch.envs.calls import OLD_API
from nbwpg_torch.envs.watchdog import beside_others
from nbwpg_torch.errors import InputError, blaming, note
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.problems.operations import OPERATIONS


class Maker:
    def __init__(self, make: Callable[..., Any], may_lend: bool) -> None:
        """`may_lend` is false if `make` is known to build a new object each time."""
        self._make, self._may_lend = make, may_lend
        # `lambda: env` hands over one object every time. It stays its owner's to close.
        self.lends = False
        self._most: float = math.inf  # the instances that can be open at once

    @property
    def allows_one(self) -> bool:
        """Whether it has turned out that only one instance can be open in a process."""
        return self._most == 1

    def __call__(self, /, **changes: Any) -> Any:
        """A gymnasium.Env or a VectorEnv, with any `changes` to its arguments."""
        with blaming("Cannot make the environment"):
            env = self._make(**changes)
        env = FromVecEnv(env) if is_vec_env(env) else env
        _check(env)
        return env

    def several(self, count: int) -> list[Any]:
        """That many plain environments, or all that can be open at once, or one vector one."""
        began, made = time.monotonic(), [self()]
        alone = time.monotonic() - began
        while len(made) < min(count, self._most) and not (
            self.lends or isinstance(made[0], VectorEnv)
        ):
            try:
                with beside_others(alone):
                    another = self()
            except InputError as error:  # a licensed simulator may allow only so many instances
                note(f"Only {len(made)} of the environment's copies can be open at once. {error}")
                self._most = len(made)
                break
            self.lends = _innermost(another) is _innermost(made[0])
            made += [another] * (not self.lends)
        return made

    @contextmanager
    def example(self) -> Iterator[Any]:
        """One environment to look at. A second, if it can be made, shows whether it is lent."""
        began, first = time.monotonic(), self()
        try:
            if self._may_lend:
                with suppress(InputError), beside_others(time.monotonic() - began):
                    second = self()
                    self.lends = _innermost(first) is _innermost(second)
                    self.release(second)
            yield first
        finally:
            self.release(first)

    def release(self, env: Any) -> None:
        if not self.lends:
            env.close()


def may_lend(source: Any) -> bool:
    """Whether a name or a callable could give the same object twice, as a class or an id cannot."""
    if isinstance(source, str):
        return bool(imports.file_of(source)) and may_lend(_constructor(source))
    return not isinstance(source, type | Simulated)


def _innermost(env: Any) -> Any:
    return (env.venv if isinstance(env, FromVecEnv) else env).unwrapped


def _check(env: Any) -> None:
    if not isinstance(env, gymnasium.Env | VectorEnv):
        old = any(kind.__module__.split(".")[0] == "gym" for kind in type(env).__mro__)
        advice = OLD_API if old else "Make it a subclass of one of those."
        raise InputError(
            f"Expected a gymnasium.Env or a VectorEnv, not a {type(env).__name__}. {advice}"
        )
    prefix = "single_" if isinstance(env, VectorEnv) else ""
    for name in (f"{prefix}observation_space", f"{prefix}action_space"):
        if (space := getattr(env, name, None)) is None:
            raise InputError(f"{type(env).__name__} has no {name}. Set it in __init__.")
        if type(space).__module__.split(".")[0] == "gym":
            raise InputError(f"The {name} comes from `gym`. Use gymnasium.spaces instead.")


def by_name(name: str, /, **arguments: Any) -> Any:
    """Make the environment that a Gymnasium id or `file.py:Name` names."""
    if name.endswith(".py"):
        raise InputError(f"Name the environment's class too, as in --env {name}:Name.")
    if imports.file_of(name):
        return _constructor(name)(**arguments)
    if ":" in name:
        imports.search_in(Path.cwd())  # an installed command does not look in the current folder
    try:
        return gymnasium.make(name, disable_env_checker=True, **arguments)
    except gymnasium.error.UnregisteredEnv as error:
        built_in = [*PROBLEMS, *OPERATIONS]
        close = difflib.get_close_matches(name, [*built_in, *gymnasium.registry], 3, 0.5)
        hint = f"Close names: {', '.join(close)}." if close else ""
        raise InputError(
            f"{name!r} is not a built-in problem ({', '.join(built_in)}), a file or a "
            f"registered Gymnasium id. {hint}"
        ) from error
    except TypeError as error:
        if "inherit from the gymnasium.Env" in str(error) or "gym.Env" in str(error):
            raise InputError(f"{name} is no gymnasium.Env. {OLD_API}") from error
        raise


_IMPORTED: dict[tuple[Path, bytes, str], Callable[..., Any]] = {}


def _constructor(name: str) -> Callable[..., Any]:
    """The file runs once for all the copies, and again only if it changes."""
    path = imports.file_of(name)
    assert path
    key = path.resolve(), imports.source_of(path, "environment"), name
    if key not in _IMPORTED:
        _IMPORTED[key] = as_maker(imports.from_file(name, "environment"))
    return _IMPORTED[key]
