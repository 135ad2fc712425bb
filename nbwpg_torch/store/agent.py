"""A trained policy that acts on the environment's own observations."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.mdp.functions import name_of
from nbwpg_torch.mdp.model import Flags, Integers
from nbwpg_torch.policies.adapters import adapted
from nbwpg_torch.policies.build import build_policy
from nbwpg_torch.policies.distributions import distribution_of
from nbwpg_torch.policies.modules import Softmax
from nbwpg_torch.rollouts.description import rebuild
from nbwpg_torch.rollouts.spaces import Spaces, View
from nbwpg_torch.store.folder import FROM_PYTHON, Folder
from nbwpg_torch.training.loop import Trainer


class Agent:
    """`module` is the torch policy, and `act` plays its most likely action."""

    def __init__(self, module: nn.Module, interface: dict[str, Any]) -> None:
        self.spaces, self.trained = spaces_of(interface), module
        names: Any = interface["names"] or ((), ())
        self.state_names, self.action_names = names
        self._states = {name: index for index, name in enumerate(self.state_names)}
        masks, self._like = interface["available"], next(module.parameters())
        self._masks = None if masks is None else masks.numpy()
        self.needs_mask: bool = interface["masked"] and masks is None
        self.module = adapted(module, self.spaces, masks)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a new .csv file of states and actions, or a .pt2 file for torch.export.load."""
        from nbwpg_torch.store.export import export_policy

        export_policy(self, Path(path))

    def act(self, observation: Any, info: dict[str, Any] | None = None) -> Any:
        """`info` may hold an action_mask. A state given by name gets its action by name."""
        if self._states and isinstance(observation, tuple):  # a state of from_function
            observation = name_of(observation)
        spaces, named = self.spaces, isinstance(observation, str)
        if named and observation not in self._states:
            raise InputError(f"There is no state called {observation!r}.")
        observation = self._states[observation] if named else observation
        seen, available = spaces.encode(observation, info)
        if self._masks is not None:
            assert spaces.states
            available = available & self._masks[spaces.states.index(observation)]
        action = self.choose(np.asarray(seen)[None], available[None])
        return self.action_names[action[0, 0]] if named else spaces.decode(action)[0]

    def table(self) -> Integers:
        """[S] the most likely action in every state of a finite problem."""
        spaces, chosen = self.spaces, []
        assert spaces.states and spaces.actions
        for states in np.array_split(np.arange(spaces.states.size), 1 + spaces.states.size // 1024):
            available = (
                np.ones((len(states), spaces.action_count), bool)
                if self._masks is None
                else self._masks[states]
            )
            chosen.append(
                self.choose(states if spaces.is_finite else spaces.vectors(states), available)
            )
        return np.ravel_multi_index(tuple(np.concatenate(chosen).T), spaces.axes)

    @torch.no_grad()
    def choose(self, seen: Any, available: Flags) -> Any:
        """[N, axes] the most likely actions for observations as the sampler encodes them."""
        spaces = self.spaces
        if spaces.is_finite and type(self.trained) is Softmax:  # no need to spell out one-hot rows
            outputs = self.trained.logits[torch.from_numpy(seen)]
        else:
            inputs = spaces.vectors(seen) if spaces.is_finite else seen
            outputs = self.trained(torch.from_numpy(inputs).to(self._like))
        if spaces.is_finite and self._masks is not None:
            known = available & self._masks[seen]
            available = np.where(known.any(-1, keepdims=True), known, available)
        return distribution_of(
            spaces.axes, () if spaces.axes else tuple(spaces.box.bounded.tolist())
        ).likeliest(outputs.cpu().double().numpy(), available)


def interface_of(trainer: Trainer) -> dict[str, Any]:
    """All that an agent needs to know of the environment, so that loading one needs none."""
    task, spaces = trainer.task, trainer.task.spaces
    available = trainer.sampler.available[0] if spaces.is_finite else None
    if task.is_model and task.model:
        available = task.model.available
    return {
        "spaces": spaces.description(),
        "view": list(spaces.view),
        "coordinates": None if spaces.coordinates is None else torch.tensor(spaces.coordinates),
        "names": task.names() if task.is_model else None,
        "labels": task.operations.labels if task.operations else None,
        "masked": bool(spaces.actions and spaces.masks.seen),
        "available": None if available is None else torch.tensor(available),
    }


def load_policy(
    run: str | os.PathLike[str], module: nn.Module | None = None, *, trust_code: bool = False
) -> Agent:
    """The policy in a run's last checkpoint.

    If it was trained as a module passed from Python, or its file is gone, pass a `module` of the
    same architecture to load it into. `trust_code` allows a file inside the run's own folder.
    """
    return agent_of(Folder(Path(run), "run", trust_code), module)


def agent_of(folder: Folder, module: nn.Module | None = None) -> Agent:
    stored = folder.checkpoint("Train again, or restore it from a copy.")
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{folder.path} holds the weights of a module made in Python. Load them with "
            "load_policy(run, module=YourModule(...))."
        )
    source = folder.policy() if module is None else module
    policy = build_policy(source, spaces_of(stored["interface"]), 0, width=folder.config.width or 0)
    with blaming("The policy does not match the checkpoint"):
        policy.load_state_dict(stored["trainer"]["module"])
    return Agent(policy, stored["interface"])


def spaces_of(interface: dict[str, Any]) -> Spaces:
    observation, action = map(rebuild, interface["spaces"])
    coordinates = None if interface["coordinates"] is None else interface["coordinates"].numpy()
    return Spaces(observation, action, View(*interface["view"]), coordinates)
