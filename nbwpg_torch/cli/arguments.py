"""The commands and their flags. The docstrings are the help."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from nbwpg_torch.rollouts.task import Source
from nbwpg_torch.training.config import Config, Learning, Machine, Paper

Folder = Annotated[Path | None, arg(metavar="DIR")]


@dataclass(frozen=True, kw_only=True)
class Storage:
    """Where the run is kept."""

    run_dir: Folder = None
    """Where to write. By default, a new folder under runs/. A run is never overwritten."""
    resume: Folder = None
    """Continue this run from its last checkpoint, with its own settings."""


@dataclass(frozen=True, kw_only=True)
class Train:
    """Learn the policy with the best gain and, among those, the best bias."""

    problem: Source
    learning: Learning
    run: Storage
    machine: Machine
    paper: Paper


@dataclass(frozen=True, kw_only=True)
class Solve(Source):
    """Print the exact bias-optimal policy of a problem whose model is known."""

    json: bool = False
    """Print JSON, with every state."""


@dataclass(frozen=True, kw_only=True)
class Evaluate:
    """Play a saved policy's most likely action on fresh rollouts."""

    run: Annotated[Positional[Path], arg(metavar="RUN")]
    """The run's folder."""
    episodes: int = 100
    """How many rollouts."""
    max_steps: int | None = None
    """Steps in a rollout. By default, the environment's time limit, or 1,000 if it has none."""
    seed: int = 0
    """Fixes the rollouts."""
    json: bool = False
    """Print JSON."""


@dataclass(frozen=True, kw_only=True)
class Runs:
    """Which runs, and where."""

    out: Folder = None
    """Where to write."""
    seeds: int | None = None
    """How many seeds, counting up from --seed. By default, 10, or 1 with --grid."""
    grid: bool = False
    """Start the sigmoid policy from each of the paper's 41 x 41 points."""
    workers: int = 1
    """Processes on this machine."""
    scheduler: Annotated[str | None, arg(metavar="ADDRESS")] = None
    """A Dask scheduler to send the runs to."""
    resume: Folder = None
    """Finish this sweep, with its own settings."""


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """Train many runs, and write results.csv and sweep.png."""

    problem: Source
    learning: Learning
    sweep: Runs
    machine: Machine
    paper: Paper


@dataclass(frozen=True, kw_only=True)
class Reproduce:
    """Run the paper's experiments, and write a table and a figure for each."""

    experiments: Annotated[Positional[tuple[str, ...]], arg(metavar="EXPERIMENT")] = ()
    """By default, all of them."""
    out: Annotated[Path, arg(metavar="DIR")]
    """Where to write. What is already there is not run again."""
    resolution: int = 41
    """Starts on each axis of the grid."""
    seeds: int = 1
    """Seeds for the methods that sample. The paper has 10."""


@dataclass(frozen=True, kw_only=True)
class Export(Source):
    """Write a problem's model as a table, to read back or to use as a template."""

    out: Annotated[Path, arg(metavar="FILE")]
    """The new .csv or .tsv file."""


@dataclass(frozen=True)
class Envs:
    """List the built-in problems."""


COMMANDS: dict[str, Callable[..., object]] = {
    command.__name__.lower(): command
    for command in (Train, Solve, Evaluate, Sweep, Reproduce, Export, Envs)
}


def config(args: Train | Sweep) -> Config:
    """The groups exist for the help alone."""
    return Config(
        **vars(args.problem), **vars(args.learning), **vars(args.machine), **vars(args.paper)
    )
