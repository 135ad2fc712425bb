"""Reinforcement learning with no discount factor: the best gain, then the best bias.

The names in `__all__` are the public API. Every module below this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nbwpg_torch.startup import prepare_program as _prepare_program

_prepare_program()

# ruff: noqa: E402
from nbwpg_torch.envs.adapters.simulation import from_simulation
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.arrays import from_arrays
from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.mdp.files.models import read_mdp, write_mdp
from nbwpg_torch.mdp.functions import from_function
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems.environments import register_problems as _register_problems

if TYPE_CHECKING:
    from nbwpg_torch.planning.plan import orders, plan
    from nbwpg_torch.runs.analysis.comparison import compare
    from nbwpg_torch.runs.starting import train, tune
    from nbwpg_torch.runs.store.loading import load_policy

__all__ = [
    "MDP",
    "InputError",
    "compare",
    "from_arrays",
    "from_function",
    "from_simulation",
    "load_policy",
    "orders",
    "plan",
    "read_mdp",
    "solve",
    "train",
    "tune",
    "write_mdp",
]

_NEED_TORCH = {
    "compare": "runs.analysis.comparison",
    "train": "runs.starting",
    "tune": "runs.starting",
    "load_policy": "runs.store.loading",
    "plan": "planning.plan",
    "orders": "planning.plan",
}


def __getattr__(name: str) -> Any:
    """Importing torch takes seconds, so it waits until something needs it."""
    if name not in _NEED_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)


_register_problems()
