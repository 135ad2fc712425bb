"""Choosing the sampler that suits a task."""

from collections.abc import Sequence

from nbwpg_torch.envs.task import Task
from nbwpg_torch.rollouts.collector import Collector
from nbwpg_torch.rollouts.experience import Sampler
from nbwpg_torch.rollouts.parallel.shards import Shards
from nbwpg_torch.rollouts.simulator import Simulator
from nbwpg_torch.rollouts.table import TableCollector


def open_sampler(
    task: Task, seeds: Sequence[int], copies: int, paired: bool = True, stepwise: bool = False
) -> Sampler:
    """`seeds` has one entry for each run. Only a table on a model can have more than one run.

    With `stepwise`, it calls a `Behaviour` at each step even where a table of chances would do.
    """
    table = task.spaces.is_finite and not stepwise
    if task.is_model and table:
        return Simulator(task.require_model("Simulation"), seeds, paired)
    (seed,) = seeds
    if task.pool:
        return Shards(task, seed, copies, table)
    # A table's policy costs nothing to call, so more copies of a plain environment gain nothing.
    envs = task.open(1 if task.make and table else copies)
    try:
        return (TableCollector if table else Collector)(envs, seed)
    except BaseException:
        envs.close()
        raise
