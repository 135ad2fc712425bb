"""The sampler that suits a task."""

from collections.abc import Sequence

from gymnasium.vector import VectorEnv

from nbwpg_torch.problems.simulation import ModelSimulation, OperationsSimulation
from nbwpg_torch.rollouts.experience import Sampler
from nbwpg_torch.rollouts.finite import FiniteSampler
from nbwpg_torch.rollouts.fleet import Copies, Fleet
from nbwpg_torch.rollouts.simulator import Simulator
from nbwpg_torch.rollouts.task import Task
from nbwpg_torch.rollouts.together import FiniteFleetSampler, FleetSampler
from nbwpg_torch.rollouts.vector import Vector


def open_sampler(task: Task, seeds: Sequence[int], copies: int, paired: bool = True) -> Sampler:
    """`seeds` has one entry for each run. Only a model's table can have more than one run."""
    if task.is_model and task.spaces.is_finite:
        return Simulator(task.require_model("Simulation"), seeds, paired)
    (seed,) = seeds
    fleet = open_fleet(task, 1 if task.make and task.spaces.is_finite else copies)
    if not task.spaces.is_finite:
        return FleetSampler(fleet, task.spaces, task.rules, seed)
    if isinstance(fleet, Copies):  # alone, an environment is quicker without arrays
        return FiniteSampler(fleet.envs[0], task.spaces, task.rules, seed, fleet.close)
    return FiniteFleetSampler(fleet, task.spaces, task.rules, seed)


def open_fleet(task: Task, copies: int) -> Fleet:
    """A user's vector environment has its own number of copies."""
    spaces, key, make = task.spaces, task.rules.duration_key, task.make
    if task.operations:
        return Vector(OperationsSimulation(task.operations, copies), spaces, key, VectorEnv.close)
    if make is None:
        simulation = ModelSimulation(task.require_model("Simulation"), copies)
        return Vector(simulation, spaces, key, VectorEnv.close)
    if isinstance(first := make(), VectorEnv):
        return Vector(first, spaces, key, make.release)
    others = [] if make.lends else [make() for _ in range(copies - 1)]
    return Copies([first, *others], spaces, key, make.release)
