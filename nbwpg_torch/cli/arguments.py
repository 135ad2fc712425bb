"""The commands and their flags. The docstrings are the help."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from tyro.conf import Positional, arg

from nbwpg_torch import tuning
from nbwpg_torch.envs.source import Source
from nbwpg_torch.runs import config
from nbwpg_torch.runs.config import Learning, Machine, Paper, Speed

Folder = Annotated[Path | None, arg(metavar="DIR")]
Measures = Annotated[tuple[str, ...], arg(name="measure", metavar="NAME ...")]
Limits = Annotated[tuple[str, ...], arg(name="limit", metavar="LIMIT ...")]
Ranges = Annotated[dict[str, Any] | None, arg(name="range", metavar="KEYWORD=LOW:HIGH ...")]
Scenarios = Annotated[tuple[dict[str, Any], ...], arg(name="scenario", metavar="KEY=VALUE ...")]
Vary = Annotated[dict[str, Any] | None, arg(metavar="KEY=LOW:HIGH ...")]


@dataclass(frozen=True, kw_only=True)
class Goals(config.Goals):
    """Today's rule, and what else matters besides the reward."""

    ranges: Ranges = None
    """Keywords of the --start-from rule to tune first, as in level=10:30."""
    measures: Measures = ()
    """Keys of info to average over the long run."""
    limits: Limits = ()
    """Bounds on a measure or on a ratio of two, such as "lost<=0.25" or "lost/asked<=0.05"."""
    scenarios: Scenarios = ()
    """Measure again with these arguments of the environment, as in scale=1.2. It may repeat."""
    vary: Vary = None
    """Arguments that each rollout in training draws from a range, as in scale=0.8:1.3."""


@dataclass(frozen=True, kw_only=True)
class Storage:
    """Where the run is kept."""

    run_dir: Folder = None
    """Where to write. By default, a new folder under runs/. A run is never overwritten."""
    resume: Folder = None
    """Continue this run with its own settings. A larger --steps trains it further."""
    trust_code: bool = False
    """Let a resumed run import code that lies inside its own folder."""


@dataclass(frozen=True, kw_only=True)
class Train:
    """Learn the policy with the best gain and, among those, the best bias."""

    problem: Source
    learning: Learning
    goals: Goals
    run: Storage
    speed: Speed
    machine: Machine
    paper: Paper


@dataclass(frozen=True, kw_only=True)
class Searching:
    """Which values, and from how much experience."""

    ranges: Ranges = None
    """A keyword and its range, as in level=10:30. Two whole ends mean whole numbers, and
    each:level=10:30 a value for every row."""
    baseline: str | None = None
    """A rule to compare the result with. By default, RULE with its own values."""
    measures: Measures = ()
    """Keys of info to average over the long run."""
    limits: Limits = ()
    """Bounds to keep, such as "lost/asked<=5%", or "each:lost/asked<=5%" for every row."""
    scenarios: Scenarios = ()
    """Measure again with these arguments of the environment, as in scale=1.2. It may repeat."""
    vary: Vary = None
    """Arguments that each rollout in training draws from a range, as in scale=0.8:1.3."""
    seed: int = 0
    """Fixes the whole run."""
    steps: int | None = None
    """The budget of environment steps. By default, 300,000, and more if an answer needs them."""
    copies: int | None = None
    """The most copies of the environment to open at once."""


@dataclass(frozen=True, kw_only=True)
class Tune:
    """Search for the best values of a rule's keyword arguments."""

    rule: Annotated[Positional[str | None], arg(metavar="RULE")] = None
    """file.py:name, or a built-in rule such as base-stock."""
    problem: Source
    search: Searching
    run: Storage
    speed: Speed


@dataclass(frozen=True, kw_only=True)
class Solve(Source):
    """Print the exact optimal policy of a problem whose model is known."""

    criterion: Literal["gain", "bias", "blackwell"] = "bias"
    """bias is the best gain and then the best bias. blackwell breaks the ties in bias too."""
    discount: float | None = None
    """Also show what this discount factor would cost in gain and bias."""
    json: bool = False
    """Print JSON, with every state."""


@dataclass(frozen=True, kw_only=True)
class Evaluate:
    """Play a saved policy's most likely action on fresh rollouts."""

    run: Annotated[Positional[Path], arg(metavar="RUN")]
    """The run's folder."""
    env: str | None = None
    """Another environment to play it on, with the same spaces or another number of rows."""
    env_kwargs: dict[str, Any] | None = None
    """Arguments to change, as in items=1000."""
    scenarios: Scenarios = ()
    """Measure again with these arguments of the environment, as in scale=1.2. It may repeat."""
    episodes: int = 100
    """How many rollouts."""
    max_steps: int | None = None
    """Steps in a rollout. By default, the environment's time limit, or 1,000 if it has none."""
    seed: int = 0
    """Fixes the rollouts."""
    video: Annotated[Path | None, arg(metavar="FILE")] = None
    """Also film one episode, into this new .mp4 file."""
    trust_code: bool = False
    """Let the run import code that lies inside its own folder."""
    json: bool = False
    """Print JSON."""


@dataclass(frozen=True, kw_only=True)
class Compare(Source):
    """Play rules and runs on common random numbers, and show how each differs from the first."""

    rules: Annotated[Positional[tuple[str, ...]], arg(metavar="RULE")]
    """file.py:name, a run's folder, an exported CSV file, random, or a built-in rule such as
    base-stock:16."""
    measures: Measures = ()
    """Keys of info to average over the long run."""
    limits: Limits = ()
    """Bounds to check each rule against, such as "lost/asked<=0.05"."""
    scenarios: Scenarios = ()
    """Measure again with these arguments of the environment, as in scale=1.2. It may repeat."""
    steps: int | None = None
    """Steps to simulate for each rule. By default, 200,000, and more until the answer is clear."""
    seed: int = 0
    """Fixes the random numbers."""
    copies: int | None = None
    """The most copies of the environment to open at once."""
    trust_code: bool = False
    """Let a run import code that lies inside its own folder."""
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
    trust_code: bool = False
    """Let a resumed sweep import code that lies inside its own folder."""


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """Train many runs, and write results.csv and sweep.png."""

    problem: Source
    learning: Learning
    goals: Goals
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
    """Write a run's policy for use without this package, or with --env a model as a table."""

    run: Annotated[Positional[Path | None], arg(metavar="RUN")] = None
    """The run's folder."""
    out: Annotated[Path, arg(metavar="FILE")]
    """The new file: .csv, .pt2 or .onnx for a policy, and .csv or .tsv for a model."""
    trust_code: bool = False
    """Let the run import code that lies inside its own folder."""


@dataclass(frozen=True, kw_only=True)
class Report:
    """Write RUN/report.html, a page that shows the policy and how good it is."""

    run: Annotated[Positional[Path], arg(metavar="RUN")]
    """The run's folder."""
    title: str | None = None
    """The page's heading."""
    currency: str | None = None
    """The unit of the rewards, such as $ or EUR."""
    period: str | None = None
    """What one step or one unit of time is, such as hour, day or week."""
    per_year: float | None = None
    """How many of those make a year. By default, as many as the calendar has."""
    trust_code: bool = False
    """Let the run import code that lies inside its own folder."""


@dataclass(frozen=True, kw_only=True)
class Act:
    """Write a run's actions for a table of observations."""

    run: Annotated[Positional[Path], arg(metavar="RUN")]
    """The run's folder."""
    table: Annotated[Positional[Path], arg(metavar="TABLE")]
    """A CSV file or a workbook, with a named column for each input."""
    out: Annotated[Path, arg(metavar="FILE")]
    """The new .csv file."""
    trust_code: bool = False
    """Let the run import code that lies inside its own folder."""


@dataclass(frozen=True, kw_only=True)
class Explain:
    """Fit a short rule that imitates a run's policy, and measure what that rule itself costs."""

    run: Annotated[Positional[Path], arg(metavar="RUN")]
    """The run's folder."""
    leaves: int = 16
    """The most cases that the rule may have."""
    steps: int = 200_000
    """Steps to measure the rule with. The policy gets as many."""
    seed: int = 0
    """Fixes the random numbers."""
    out: Annotated[Path | None, arg(metavar="FILE")] = None
    """A new file for the rule as Python. By default, RUN/short_rule.py."""
    trust_code: bool = False
    """Let the run import code that lies inside its own folder."""
    json: bool = False
    """Print JSON."""


@dataclass(frozen=True, kw_only=True)
class Tables:
    sales: Annotated[Positional[Path], arg(metavar="SALES")]
    """The sales history, as a CSV file or a workbook."""
    items: Annotated[Positional[Path], arg(metavar="ITEMS")]
    """The item sheet, with costs, lead times, stock and today's levels."""
    holding_rate: float | None = None
    """The yearly cost of holding stock, as a share of unit_cost. By default, 0.25."""
    fill_rate: float | None = None
    """The share of demand to meet, for items that have no fill_rate and no shortage_cost."""
    dates: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first, if the dates do not show it."""
    repeats: Literal["add", "drop"] | None = None
    """Whether identical lines of sales are separate sales, or copies."""


@dataclass(frozen=True, kw_only=True)
class Plan(Tables):
    """Find the best way to order from a sales history, backtest it, and write the next orders."""

    run_dir: Annotated[Path, arg(metavar="DIR")]
    """Where to write. A plan is never overwritten."""
    seed: int = 0
    """Fixes the whole plan."""
    steps: int = tuning.PLAN_BUDGET
    """Simulated periods for learning. Tuning gets as many, or three times that with fill rates."""


@dataclass(frozen=True, kw_only=True)
class Planned:
    run: Annotated[Positional[Path], arg(metavar="RUN")]
    """The plan's folder."""


@dataclass(frozen=True, kw_only=True)
class Orders(Tables, Planned):
    """Write a plan's next orders from newer tables, without training."""

    out: Annotated[Path, arg(metavar="FILE")]
    """The new .csv file."""


@dataclass(frozen=True)
class Envs:
    """List the built-in problems."""


COMMANDS: dict[str, Callable[..., object]] = {
    command.__name__.lower(): command
    for command in (
        Train,
        Tune,
        Plan,
        Orders,
        Report,
        Explain,
        Act,
        Solve,
        Evaluate,
        Compare,
        Sweep,
        Reproduce,
        Export,
        Envs,
    )
}
