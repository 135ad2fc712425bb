"""One collector made of several, which workers keep open. Each gets a policy, and sends a batch.

A shard's random numbers and its calls of the policy depend on its own number alone. So the batches
are the same however many workers share the shards, and wherever they run.
"""

import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch import imports
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.endings import Episodes
from nbwpg_torch.envs.collection.experience import Steps, Transitions
from nbwpg_torch.envs.collection.sampler import Sampler
from nbwpg_torch.envs.collection.table import TableCollector
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.workers.host import Request, pickled
from nbwpg_torch.envs.workers.pools import Lost
from nbwpg_torch.errors import EnvironmentFault, InputError, note
from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.policies.policy import Policy

SHARDS, SHARD_SIZE = 4, 8  # the fewest shards, and the most copies in one
_ATTEMPTS = 3
_MASK_FACTS = ("seen", "seen_joint", "optional", "doubt", "lookalike")


class Elsewhere(NamedTuple):
    """What the learner may know of environments that other processes hold."""

    spaces: Spaces
    time_limit: int | None
    rescalers: tuple[str | None, str | None]


class Shards(Collector):
    def __init__(self, problem: Problem, seed: int, copies: int, table: bool) -> None:
        Sampler.__init__(self)
        self._pool, self._spaces, self.takes_tables = problem.pool, problem.spaces, table
        count, self.together = _split(copies, self._pool.size, table, problem.most_copies == 1)
        self.copies, self._keys = (
            count * self.together,
            [(uuid.uuid4().hex, k) for k in range(count)],
        )
        self._problem = replace(problem, pool=None, model=None if problem.make else problem.model)
        self.random, self.was_cut, self._open = np.random.default_rng(seed), False, True
        self.moments, self.largest_group = 0, self.together
        if table:
            self.available = np.ones(
                (1, problem.spaces.observation_size, problem.spaces.action_count), bool
            )
            self.saved, self.shared = TableCollector.saved, TableCollector.shared

    def restart(self, seed: int | None = None) -> None:
        entropy = int(self.random.integers(2**63)) if seed is None else seed
        self.turn = np.arange(self.copies)
        self._call(partial(_restart, entropy, self.group_size), range(len(self._keys)))

    def share_seeds(self, group_size: int) -> None:
        if group_size != self.group_size:
            self.group_size = group_size
            self.restart()

    def map(self, job: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        count = len(self._keys)
        replies = self._call(partial(_map, job), [arguments[k::count] for k in range(count)])
        return [replies[k % count][k // count] for k in range(len(arguments))]

    def collect(self, policy: Policy, steps: int, horizon: Integers) -> Any:
        count, size = len(self._keys), self.together
        by_copy = horizon.shape == (self.copies,) and not self.takes_tables
        horizons = np.split(horizon, count) if by_copy else [horizon] * count
        job = partial(_collect, policy, steps // self.copies * size, self.moments)
        replies = self._call(job, zip(horizons, np.split(self.turn, count), strict=True))
        batches, owners, turns, episodes, returns, masks = zip(*replies, strict=True)
        self.owners = np.concatenate([each + k * size for k, each in enumerate(owners)])
        self.turn, self.moments = np.concatenate(turns), self.moments + steps // self.copies
        self.episodes = reduce(Episodes.plus, episodes, self.episodes)
        self.returns.extend(chain(*returns))
        if not self.takes_tables:
            return Steps.joined(
                *(x._replace(group=x.group * count + k) for k, x in enumerate(batches))
            )
        self.available &= np.logical_and.reduce(masks)
        return Transitions(*(np.concatenate(x, 1) for x in zip(*batches, strict=True)))

    def state_dict(self) -> dict[str, Any]:
        return Sampler.state_dict(self) | {"position": None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        Sampler.load_state_dict(self, state)
        self.group_size = min(self.group_size, self.together)
        self.restart()

    def close(self) -> None:
        if self._open:
            self._open = False
            with suppress(Lost, InputError):
                for worker, arguments in self._shares([None] * len(self._keys)).items():
                    self._pool.send(worker, Request(arguments, None))
                    self._pool.receive(worker)

    def _shares(self, arguments: Any) -> dict[int, dict[Any, Any]]:
        pairs, workers = list(zip(self._keys, arguments, strict=True)), self._pool.size
        return {k: dict(pairs[k::workers]) for k in range(min(workers, len(pairs)))}

    def _call(self, job: Callable[..., Any], arguments: Any) -> list[Any]:
        """Each shard's result. Those of a worker that is lost begin afresh on its successor."""
        function = pickled(partial(_reporting, job))
        results: Any = {}
        failures: list[InputError] = []
        pending = {k: Request(share, function) for k, share in self._shares(arguments).items()}
        self._open, losses = False, 0  # an interruption would leave replies in the pipes
        while pending and not failures:
            for worker, request in pending.items():
                self._pool.send(worker, request)
            for worker, request in list(pending.items()):
                try:
                    reply = self._pool.receive(worker)
                except Lost:
                    note("A worker has died. Another takes its place, with new rollouts.")
                    reply, losses = None, losses + 1
                if isinstance(reply, InputError):
                    failures.append(reply)
                elif reply is None:
                    opener = partial(
                        _open,
                        self._problem,
                        self.together,
                        self.takes_tables,
                        self.group_size,
                        self.moments,
                    )
                    pending[worker] = request._replace(
                        opener=pickled(opener), sources=imports.own_sources()
                    )
                else:
                    results |= reply
                    del pending[worker]
            if pending and losses >= _ATTEMPTS * self._pool.size:
                failures.append(
                    EnvironmentFault("Workers keep dying. The simulator may crash, or lack memory.")
                )
        self._open = True
        if failures:
            raise failures[0]
        replies, ages, starts, cuts, facts, shown = zip(*map(results.get, self._keys), strict=True)
        self.age, self.starts = np.concatenate(ages), np.concatenate(starts)
        self.was_cut, self.envs = self.was_cut or any(cuts), Elsewhere(self._spaces, *shown[0])  # type: ignore[assignment]
        for name, *values in zip(_MASK_FACTS, *facts, strict=True):
            setattr(
                self._spaces.masks,
                name,
                next(filter(None, values), getattr(self._spaces.masks, name)),
            )
        return list(replies)


def _split(copies: int, workers: int, table: bool, one_instance: bool) -> tuple[int, int]:
    """The number of shards, and the copies in each. Every worker gets at least one."""
    if one_instance or table:
        return workers if one_instance else max(SHARDS, workers), 1
    size = int(np.clip(copies // max(SHARDS, workers), 1, SHARD_SIZE))
    return max(copies // size, 1), size


def _open(
    problem: Problem, size: int, table: bool, group_size: int, moments: int, key: Any
) -> Collector:
    envs = problem.open(size)
    if envs.size < size:
        envs.close()
        raise InputError("A worker could not open all its copies. Add --copies 1, for one in each.")
    collector = (TableCollector if table else Collector)(envs, moments * 1_000_003 + key[1])
    envs.share_seeds(group_size)
    collector.group_size = group_size
    collector.restart()
    return collector


def _reporting(job: Callable[..., Any], collector: Collector, argument: Any) -> tuple[Any, ...]:
    reply, envs = job(collector, argument), collector.envs
    facts = [getattr(envs.spaces.masks, name) for name in _MASK_FACTS]
    shown = envs.time_limit, envs.rescalers
    return reply, collector.age, collector.starts, collector.was_cut, facts, shown


def _restart(entropy: int, group_size: int, collector: Collector, number: int) -> None:
    collector.random = np.random.default_rng([entropy, number])
    collector.envs.share_seeds(group_size)
    collector.restart()


def _map(job: Callable[..., Any], collector: Collector, arguments: Sequence[Any]) -> list[Any]:
    return collector.map(job, arguments)


def _collect(policy: Policy, steps: int, moments: int, collector: Collector, place: Any) -> Any:
    (horizon, collector.turn), collector.moments = place, moments
    collector.episodes = Episodes()
    collector.returns.clear()
    batch = collector.collect(policy, steps, horizon)
    masks = getattr(collector, "available", None)
    return batch, collector.owners, collector.turn, collector.episodes, collector.returns, masks
