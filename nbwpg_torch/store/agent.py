"""A trained policy that acts on the environment's own observations."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.policies.build import build_policy
from nbwpg_torch.policies.modules import Masked
from nbwpg_torch.rollouts.spaces import Spaces, rebuild
from nbwpg_torch.store.folder import CHECKPOINT, Folder
from nbwpg_torch.store.storage import read_tensors
from nbwpg_torch.training.loop import Trainer

FROM_PYTHON = "python"  # the stored name of a policy that was passed as a module


class Agent:
    """`module` is the torch policy, and `act` plays its most likely action."""

    def __init__(self, module: nn.Module, interface: dict[str, Any]) -> None:
        self._spaces = Spaces(*map(rebuild, interface["spaces"]))
        names: Any = interface["names"] or ((), ())
        states, self._actions = names
        self._states = {name: index for index, name in enumerate(states)}
        available, self._like = interface["available"], next(module.parameters())
        if available is not None and not available.all():
            module = Masked(module, available.to(self._like.device)).eval()
        self.module = module

    @torch.no_grad()
    def act(self, observation: Any, info: dict[str, Any] | None = None) -> Any:
        """`info` may hold an action_mask. A state given by name gets its action by name."""
        spaces, named = self._spaces, isinstance(observation, str)
        if named and observation not in self._states:
            raise InputError(f"There is no state called {observation!r}.")
        seen, available = spaces.encode(
            self._states[observation] if named else observation, info or {}
        )
        vector = np.eye(1, spaces.observation_size, seen) if spaces.is_finite else seen[None]
        outputs = self.module(torch.from_numpy(vector).to(self._like))[0].cpu().double().numpy()
        if spaces.actions is None:
            return spaces.decode(outputs[: spaces.action_count])
        action = int(np.where(available, outputs, -np.inf).argmax())
        return self._actions[action] if named else spaces.decode(action)


def interface_of(trainer: Trainer) -> dict[str, Any]:
    """All that an agent needs to know of the environment, so that loading one needs none."""
    task, spaces = trainer.task, trainer.task.spaces
    return {
        "spaces": spaces.description(),
        "names": None if task.make else task.names(),
        "available": torch.tensor(trainer.sampler.available[0]) if spaces.is_finite else None,
    }


def load_policy(run: str | os.PathLike[str], module: nn.Module | None = None) -> Agent:
    """The policy in a run's last checkpoint.

    If it was trained as a module passed from Python, or its file has moved, pass a `module` of
    the same architecture to load it into.
    """
    folder = Folder(Path(run), "run")
    stored = read_tensors(folder.path / CHECKPOINT, "Train again, or restore it from a copy.")
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{run} holds the weights of a module made in Python. Load them with "
            "load_policy(run, module=YourModule(...))."
        )
    spaces = Spaces(*map(rebuild, stored["interface"]["spaces"]))
    policy = build_policy(str(folder.config.policy) if module is None else module, spaces, 0)
    with blaming("The policy does not match the checkpoint"):
        policy.load_state_dict(stored["trainer"]["module"])
    return Agent(policy, stored["interface"])
