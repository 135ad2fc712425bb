"""A model that runs its own loop, as an environment.

The model runs in a greenlet, which can be left in the middle of any call and entered again. So
`decide` hands control to the trainer, and returns when the next step gives it an action. The model
may have greenlets of its own, as salabim has for each component, and any of them may decide.
"""

import gc
import inspect
import math
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import gymnasium
import numpy as np
from greenlet import GreenletExit, getcurrent, greenlet

from nbwpg_torch.envs.watchdog import Deadline
from nbwpg_torch.errors import EnvironmentFault, InputError, explain, note
from nbwpg_torch.problems.simulation import DURATION

TOTALS = frozenset(("now", "total_reward", "total_cost", "totals"))
_PATIENCE = 20.0  # seconds of CPU time until the next decision
_SILENT = (
    f"The model ran for {_PATIENCE:g} s and never asked for a decision with decide(). Check that "
    "it goes on asking, whatever is decided, and that its copies share nothing."
)
_SPACES = (("OBSERVATIONS", "ACTIONS"), ("observation_space", "action_space"))
Reading = tuple[float | None, float, dict[str, Any]]  # the clock, the reward and the measures


def from_simulation(
    model: Callable[..., Any], observation_space: gymnasium.Space, action_space: gymnasium.Space
) -> "Simulated":
    """An environment for `train` or `compare`, from `model(decide, random)`.

    The model calls `decide(observation, now=, total_reward= or total_cost=, totals=, mask=)` for
    each decision, and gets the action. Its totals run from its start. It draws from `random`.
    """
    for space in (observation_space, action_space):
        if not isinstance(space, gymnasium.Space):
            raise InputError(f"from_simulation needs two gymnasium.spaces, and got {space!r}.")
    if not callable(model) or inspect.isgeneratorfunction(model):
        raise InputError(
            "from_simulation needs a plain function model(decide, random) that builds the "
            "simulation and runs it."
        )
    return Simulated(model, observation_space, action_space, {})


def as_maker(found: Callable[..., Any]) -> Callable[..., Any]:
    """What a user's file names, as a maker of environments. A model finds its spaces beside it."""
    if not inspect.isfunction(found) or [*inspect.signature(found).parameters][:1] != ["decide"]:
        return found
    for names in _SPACES:
        if all(name in found.__globals__ for name in names):
            return from_simulation(found, *map(found.__globals__.get, names))  # type: ignore[arg-type]
    raise InputError(
        f"{found.__name__} is a model with its own loop, so its file must also define the spaces "
        "OBSERVATIONS and ACTIONS."
    )


class Simulated(gymnasium.Env):
    """Calling it makes another copy, with any keyword arguments for the model."""

    _running: ClassVar[set[int]] = set()

    def __init__(
        self, model: Callable[..., Any], observations: Any, actions: Any, arguments: dict[str, Any]
    ) -> None:
        self.observation_space, self.action_space = observations, actions
        self._model, self._arguments = model, arguments
        self.name = getattr(model, "__name__", "simulation")
        # The model's own greenlet, the one that waits in `decide`, and the one that it answers to.
        self._loop: Any = None
        self._asker: Any = None
        self._trainer: Any = None
        self.is_cost = self.has_clock = self._noted = False
        self._deadline = Deadline(_PATIENCE, time.process_time, _SILENT)

    def __call__(self, **arguments: Any) -> "Simulated":
        spaces = self.observation_space, self.action_space
        return Simulated(self._model, *spaces, self._arguments | arguments)

    def __reduce__(self) -> Any:
        return Simulated, (self._model, self.observation_space, self.action_space, self._arguments)

    def peek(self) -> None:
        """Run to the first decision, which shows whether the model has a clock and counts costs."""
        self.reset(seed=0)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._abandon()
        self._running.add(id(self))
        self._loop = self._asker = greenlet(self._model)
        asked = self._enter(partial(self._decide, self._loop), self.np_random, **self._arguments)
        if self._loop.dead:
            raise EnvironmentFault(
                "The model returned without asking for a decision. It must call decide(...), and "
                "a SimPy model must also run its environment."
            )
        self._observation, mask, *totals = asked
        self.has_clock, self.is_cost = totals[0] is not None, totals[2] is not None
        self._first = self._last = self._read(*totals)
        return self._observation, {} if mask is None else {"action_mask": mask}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        asked, (then, before, counted) = self._enter(action), self._last
        if ended := self._loop.dead:
            mask, (now, total, totals) = None, self._closing(asked)
        else:
            self._observation, mask = asked[:2]
            now, total, totals = self._last = self._read(*asked[2:])
        info = {name: x - counted.get(name, 0) for name, x in totals.items()} if totals else {}
        if now is not None and then is not None:
            if now < then:
                raise EnvironmentFault(
                    f"The model's clock ran backwards, from now={then:g} to now={now:g}. Pass the "
                    "time since the model began."
                )
            info[DURATION] = now - then
        if mask is not None:
            info["action_mask"] = mask
        return self._observation, total - before, ended, False, info

    def close(self) -> None:
        self._abandon()
        if id(self) in self._running:
            self._running.remove(id(self))
            # A waiting process of theirs runs its `finally` only when collected, which is slow.
            if not self._running and sys.modules.keys() & {"simpy", "salabim"}:
                gc.collect()

    def _decide(
        self,
        loop: Any,
        /,
        observation: Any,
        *,
        now: Any = None,
        total_reward: Any = None,
        total_cost: Any = None,
        totals: Any = None,
        mask: Any = None,
    ) -> Any:
        if loop is not self._loop:  # it was abandoned, and has caught the signal
            raise GreenletExit
        if self._trainer is None:
            raise EnvironmentFault(
                "One copy of the model called another's decide(), so the copies share state. Keep "
                "all of it inside the function, or add --copies 1."
            )
        trainer, self._asker = self._trainer, getcurrent()
        return trainer.switch((observation, mask, now, total_reward, total_cost, totals))

    def _enter(self, *arguments: Any, **keywords: Any) -> Any:
        self._loop.parent = self._trainer = getcurrent()
        try:
            with self._deadline:
                return self._asker.switch(*arguments, **keywords)
        except EnvironmentFault:
            raise
        except Exception as error:
            while type(error.__cause__) is type(error):  # SimPy raises a copy from its own loop
                error = error.__cause__
            raise EnvironmentFault(f"The model failed: {explain(error)}") from error
        finally:
            self._trainer = None

    def _abandon(self) -> None:
        waiting, self._loop, self._asker = (self._asker, self._loop), None, None
        for each in waiting:
            if each:
                each.parent = getcurrent()
                each.throw()

    def _read(self, now: Any, reward: Any, cost: Any, totals: Any) -> Reading:
        if (reward is None) == (cost is None) or (cost is not None) != self.is_cost:
            raise EnvironmentFault(
                "decide() needs total_reward= or total_cost=, the same in every call."
            )
        if (now is not None) != self.has_clock:
            raise EnvironmentFault("decide() needs now= in every call, or in none.")
        if totals is not None and not (type(totals) is dict or isinstance(totals, Mapping)):
            raise EnvironmentFault(
                f"decide() needs totals= to be a dict of numbers, not {totals!r}."
            )
        return (
            None if now is None else _finite("now", now),
            _finite("total_reward", reward) if cost is None else -_finite("total_cost", cost),
            {name: _total(name, value) for name, value in totals.items()} if totals else {},
        )

    def _closing(self, returned: Any) -> Reading:
        """The last totals, with what came before the first decision, which no step showed."""
        now, total, totals = self._last
        if isinstance(returned, Mapping) and returned.keys() & {"total_reward", "total_cost"}:
            last = (
                returned.get("now", now),
                returned.get("total_reward"),
                returned.get("total_cost"),
            )
            now, total, more = self._read(*last, returned.get("totals"))
            totals = totals | more
        elif not self._noted and id(self) == min(self._running):
            self._noted, key = True, "total_cost" if self.is_cost else "total_reward"
            note(
                "The model returned without its final totals, so its last decision counts for "
                f'nothing. End it with: return {{"{key}": ...}}. If it stops only at a time limit, '
                "such as run(until=...), add --on-terminal truncate, or let it run for ever."
            )
        began, earned, counted = self._first
        totals = {name: value + counted.get(name, 0) for name, value in totals.items()}
        return now and now + (began or 0), total + earned, totals


def _total(name: str, value: Any) -> Any:
    """An array is copied, since the model goes on adding to it."""
    if not isinstance(value, int | float):
        with suppress(TypeError, ValueError):
            if (values := np.array(value, float)).size > 1:
                return values
    return _finite(name, value)


def _finite(name: str, value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise EnvironmentFault(f"The model gave {name}={value!r}, which is not one finite number.")
