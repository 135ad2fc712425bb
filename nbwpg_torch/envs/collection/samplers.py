"""Choosing the sampler that suits a task."""

from collections.abc import Sequence

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.experience import Sampler
from nbwpg_torch.envs.collection.simulator import Simulator
from nbwpg_torch.envs.collection.table import TableCollector
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.workers.shards import Shards


def open_sampler(
    problem: Problem, seeds: Sequence[int], copies: int, paired: bool = True, stepwise: bool = False
) -> Sampler:
    """`seeds` has one entry for each run. Only a table on a model can have more than one run.

    With `stepwise`, it calls a `Behaviour` at each step even where a table of chances would do.
    """
    table = problem.spaces.is_finite and not stepwise
    if problem.is_model and table:
        return Simulator(problem.require_model("Simulation"), seeds, paired)
    (seed,) = seeds
    if problem.pool:
        return Shards(problem, seed, copies, table)
    # A table's policy costs nothing to call, so more copies of a plain environment gain nothing.
    envs = problem.open(1 if problem.make and table else copies)
    try:
        return (TableCollector if table else Collector)(envs, seed)
    except BaseException:
        envs.close()
        raise
