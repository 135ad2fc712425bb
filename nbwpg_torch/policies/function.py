"""Rules that a user already has, in the form that a collector can play."""

import inspect
import reprlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.collector import NEVER, Behaviour, Collector, Unbound, at_random
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.interface import Envs
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import View
from nbwpg_torch.errors import InputError, explain
from nbwpg_torch.mdp.model import Flags

_MOST_JOINT = 10_000  # combinations of an action's axes, beyond which masks go axis by axis


class Rule(NamedTuple):
    view: View  # how it sees the spaces
    behaviour: Callable[[Collector], Behaviour]  # for the collector that plays it, in any view
    module: Any = None  # that of a trained policy


def random_rule(problem: Problem, seed: int) -> Rule:
    """It draws from a generator of its own, so that the environment's luck stays paired."""

    def on(collector: Collector) -> Behaviour:
        random = np.random.default_rng([seed, collector.seed, collector.moments])
        act = at_random(collector.envs.spaces)
        return lambda seen, mask, _: act(seen, mask, random)

    return Rule(_view(problem), on)


def function_rule(
    function: Callable[..., Any], problem: Problem, name: str, lenient: bool = False
) -> Rule:
    """`function` takes one of the environment's own observations, and its info if it wants it.

    If `lenient`, a forbidden choice gives way to the nearest that is allowed.
    """
    wants_info = _takes_two(function)
    # A model's states and actions go by their names, unless those are only their numbers.
    states, names = problem.names() if problem.is_model else ((), ())
    states = () if states == tuple(map(str, range(len(states)))) else states
    by_name = {name: index for index, name in enumerate(names)}

    def choose(envs: Envs, copy: int, mask: Flags) -> Any:
        observation, info = envs.shown(copy)
        observation = states[observation] if states else _own(observation)
        if wants_info and envs.spaces.masks.seen:
            info = {"action_mask": mask[: envs.spaces.actions.logits].copy()} | dict(info or {})
        try:
            action = function(observation, info or {}) if wants_info else function(observation)
        except Exception as error:
            fault = f"failed on the observation {reprlib.repr(observation)}: {explain(error)}"
            raise InputError(f"The rule {name} {fault}") from error
        actions = envs.spaces.actions
        row = actions.encode(by_name.get(action, action) if isinstance(action, str) else action)
        if lenient and row is not None:
            row = actions.nearest_allowed(mask, row)
        if row is None or not actions.allows(mask, row):
            fault = f"is not in {actions.space}" if row is None else "the action mask forbids"
            raise InputError(
                f"On the observation {reprlib.repr(observation)}, the rule {name} returned "
                f"{reprlib.repr(action)}, which {fault}."
            )
        return row

    def on(collector: Collector) -> Behaviour:
        envs = collector.envs

        def act(_: Any, mask: Flags, random: np.random.Generator) -> Any:
            idle = [0] * (len(envs.spaces.actions.axes) + envs.spaces.actions.amounts.size)
            rows = [idle if envs.waiting[k] else choose(envs, k, mask[k]) for k in range(envs.size)]
            return np.array(rows), np.zeros(len(rows))

        return act

    return Rule(_view(problem), on)


def labelled(collector: Collector, player: Rule, teacher: Rule, steps: int) -> Steps:
    """New rollouts of `player`, with what `teacher` would do in the place of log pi."""

    def on(collector: Collector) -> Behaviour:
        act, label = player.behaviour(collector), teacher.behaviour(collector)
        return lambda *seen: (act(*seen)[0], label(*seen)[0])

    collector.restart()
    return collector.collect(Unbound(on), steps, NEVER)


def _own(observation: Any) -> Any:
    """A copy, since a rule that works in place must not change the environment's state."""
    return observation.copy() if isinstance(observation, np.ndarray) else observation


def _view(problem: Problem) -> View:
    view = problem.spaces.plain_view()
    if view.inputs == "index":
        return view
    many = view.outputs == "joint" and problem.spaces.actions.choices.size > _MOST_JOINT
    return View("numbers", "axes" if many else view.outputs)


def _takes_two(function: Callable[..., Any]) -> bool:
    """Whether it has a second parameter that is required, or that is called info."""
    try:
        parameters = list(inspect.signature(function).parameters.values())[1:2]
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return any(p.name == "info" or p.default is p.empty for p in positional)
