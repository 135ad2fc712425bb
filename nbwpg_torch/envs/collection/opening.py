"""Opening the sampler that suits a problem."""

from collections.abc import Sequence

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.sampler import Sampler
from nbwpg_torch.envs.collection.simulator import Simulator
from nbwpg_torch.envs.collection.table import TableCollector
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.workers.shards import Shards


def open_collector(problem: Problem, seed: int, copies: int, table: bool = False) -> Collector:
    """With its copies reset. It calls the policy at each step, unless it is for a `table`."""
    copies = min(copies, problem.most_copies or copies)
    collector: Collector
    if problem.pool:
        collector = Shards(problem, seed, copies, table)
    else:
        # A table costs nothing to call, so more copies of a plain environment would gain nothing.
        envs = problem.open(1 if problem.make and table else copies)
        collector = (TableCollector if table else Collector)(envs, seed)
    try:
        collector.restart()
    except BaseException:
        collector.close()
        raise
    return collector


def open_sampler(
    problem: Problem, seeds: Sequence[int], copies: int, paired: bool = True
) -> Sampler:
    """The quickest kind, which on a finite problem plays only tables.

    `seeds` has one entry for each run. Only a table on a model can have more than one run.
    """
    if problem.is_model and problem.spaces.is_finite:
        return Simulator(problem.require_model("Simulation"), seeds, paired)
    (seed,) = seeds
    return open_collector(problem, seed, copies, table=problem.spaces.is_finite)
