"""Checking that an environment's copies are separate, and keep no statistics over a reset."""

import time
from contextlib import ExitStack, closing, suppress
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.envs.generators import seeded_generators
from nbwpg_torch.envs.plain import PlainEnvs
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.envs.watchdog import Stalled, beside_others
from nbwpg_torch.envs.wrappers import keeps_statistics, layers
from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.policies.policy import RandomPolicy


def check_copies(problem: Problem, copies: int, length: int) -> tuple[Traits, int]:
    """Play `length` steps in one copy, alone and then beside another, if `copies` allows two.

    It gives the problem's traits with what that shows, and the steps taken.
    """
    with ExitStack() as stack:
        envs = stack.enter_context(closing(problem.open(min(copies, 2))))
        stack.enter_context(seeded_generators(0))
        if name := keeps_statistics(envs.env, "observations"):
            return problem.traits._replace(observation_scaler=name), 0
        plain, inner = envs.envs if isinstance(envs, PlainEnvs) else [], envs.env.unwrapped
        if isinstance(inner, SyncVectorEnv):
            plain = inner.envs[:2]
        elif isinstance(inner, AsyncVectorEnv):  # its copies are elsewhere, so two more stand in
            with suppress(Exception), beside_others(1.0):
                plain = [stack.enter_context(closing(make())) for make in inner.env_fns[:2]]
        if len(plain) < 2 or not length:
            return problem.traits, 0
        traits = _compared(problem, plain, length)
        shares_state = traits.shares_state and not isinstance(inner, AsyncVectorEnv)
        return traits._replace(shares_state=shares_state), 5 * length


def _compared(problem: Problem, plain: list[Any], length: int) -> Traits:
    first, second = (
        PlainEnvs([env], problem.spaces, problem.conventions, lambda _: None) for env in plain
    )
    began, alone = time.monotonic(), _play(first, length)
    fresh = beside = None
    try:
        with beside_others(3 * (time.monotonic() - began)):
            fresh = _play(second, length)
            beside = _play(first, length, second)
    except Stalled:
        return problem.traits._replace(shares_state=True)
    except EnvironmentFault:  # the other copy's steps may have left it in a state that it refuses
        if fresh is None:
            raise
    if beside and _same(alone, beside):
        return problem.traits._replace(is_random=_is_random(second, length, alone))
    again = _play(first, length)
    drifts = _same(alone, fresh) and _same(alone[1:], again[1:]) and not _same(alone, again)
    wrappers = " or ".join(type(layer).__name__ for layer in list(layers(plain[0]))[:-1])
    scaler = (wrappers or "The environment") if drifts and not problem.spaces.states else None
    return problem.traits._replace(shares_state=_same(alone, again), observation_scaler=scaler)


def _is_random(envs: PlainEnvs, length: int, earlier: tuple[Any, Any]) -> bool:
    """Whether it draws in its steps, or leaves one start by another way under another seed."""
    collector, act = _started(envs, 0), RandomPolicy()
    envs.reset(np.ones(1, bool), seed=1)
    drew, steps = False, []
    for _ in range(length):
        before = envs.random_state()
        steps.append(step := collector.step(act, NEVER))
        if (step.absorbed | step.cut).any():
            break
        drew |= envs.random_state() != before
    now = [step.observation for step in steps], [step.reward for step in steps]
    same_start = np.array_equal(now[0][0], earlier[0][0])
    return drew or (same_start and not _same(now, tuple(x[: len(steps)] for x in earlier)))


def _play(envs: PlainEnvs, length: int, other: PlainEnvs | None = None) -> tuple[Any, Any]:
    """The observations and the rewards of random actions, which are the same in every call."""
    act = RandomPolicy()
    with seeded_generators(0):
        collector, steps, neighbour = _started(envs, 0), [], None
        for _ in range(length):
            steps.append(collector.step(act, NEVER))
            if other:
                with seeded_generators(len(steps)):  # to share only a generator is harmless
                    neighbour = neighbour or _started(other, 1)
                    neighbour.step(act, NEVER)
    return [step.observation for step in steps], [step.reward for step in steps]


def _started(envs: PlainEnvs, seed: int) -> Collector:
    (collector := Collector(envs, seed)).restart()
    return collector


def _same(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    return all(map(np.array_equal, first, second))
