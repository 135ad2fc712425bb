"""All that the benchmarks need from private modules, other than `mdp` and `problems`."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems.problem import Policy
from nbwpg_torch import MDP
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.policies.returned import ReturnedRule
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Start
from nbwpg_torch.runs.store.events import read_events
from nbwpg_torch.runs.sweeps.batch import grid_starts, train_batch
from nbwpg_torch.runs.sweeps.workers import run_jobs

__all__ = ["batch_policy", "curve", "run_jobs", "train_grid", "train_seeds"]

_CHUNK = 211  # runs that train together, which makes eight chunks of the grid


def batch_policy(act: Callable[..., Any], rows: int | None = None) -> Policy:
    """What `act` does, for a batch of observations with no masks, and optionally other `rows`."""
    agent = act.__self__
    if isinstance(agent, ReturnedRule):  # the rules here all take batches
        return agent.function
    agent = agent.with_rows(agent.spaces.with_rows(rows)) if rows else agent
    finite = agent.spaces.states

    def policy(seen: np.ndarray) -> np.ndarray:
        if finite:  # an exact model may hold more jobs than the observation space does
            seen = seen.clip(max=np.add(finite.starts, finite.sizes) - 1)
        pieces = np.array_split(seen, 1 + seen.size // 50_000)
        actions = np.concatenate([agent.on_states(piece) for piece in pieces if len(piece)])
        return actions.reshape(len(seen), *agent.spaces.action.shape)

    return policy


def curve(run_dir: Path, tag: str) -> list[tuple[int, float]]:
    """The steps and the values of one of a run's TensorBoard curves."""
    return read_events(run_dir)[tag]


def train_seeds(env: str | MDP, seeds: range, unit: Any = None, **settings: Any) -> dict[str, Any]:
    """A sweep's `rows`, its curves and the `optimum`. A `unit` scales and shifts the rewards."""
    is_named = isinstance(env, str)
    config = Config(env=env, **settings) if is_named else Config(**settings)
    problem = open_problem(config, None if is_named else env)
    if unit:
        rewards = unit[0] * problem.model.reward + unit[1]
        problem = replace(problem, model=replace(problem.model, reward=rewards))
    return train_batch(problem, config, [Start(seed) for seed in seeds])


def train_grid(name: str, seed: int, steps: int | None = None) -> list[dict[str, Any]]:
    """A sweep's row for each of the paper's 41 x 41 initial parameter values."""
    config, starts = Config(env=name, steps=steps), grid_starts(seed)
    chunks = (starts[first : first + _CHUNK] for first in range(0, len(starts), _CHUNK))
    return [
        row for chunk in chunks for row in train_batch(open_problem(config), config, chunk)["rows"]
    ]


def planned_levels(run: Path, sales: Path, items: Path, name: str | None = None) -> Any:
    """The levels that `orders` would use in each period of `sales`, without a file for each."""
    from nbwpg_torch.planning.candidates import candidate
    from nbwpg_torch.planning.demand import demand_of
    from nbwpg_torch.planning.levels import Textbook, textbook
    from nbwpg_torch.planning.shelves import Shelves
    from nbwpg_torch.planning.stored import load_plan
    from nbwpg_torch.planning.tables.both import read_tables

    plan = load_plan(run)
    history, sheet = read_tables(sales, items, plan.reading)
    book = textbook(sheet, plan.forecast.outlook(history, demand_of(history), sheet.lead + 1, 0))
    chosen = candidate(name or plan.returned, plan.parameters, run)

    def levels(period: int, stock: np.ndarray, due: np.ndarray) -> Any:
        shelves = Shelves(sheet._replace(on_hand=stock, due=due))
        return chosen(shelves, Textbook(*(x[:, period] for x in book)))

    return levels
