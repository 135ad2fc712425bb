"""A trained policy that acts on the environment's own observations."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from nbwpg_torch.envs.adapters.simulation import TOTALS
from nbwpg_torch.envs.spaces.masks import JointMask
from nbwpg_torch.envs.spaces.rows import count_in
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.functions import name_of
from nbwpg_torch.policies.export import export_policy
from nbwpg_torch.policies.network import GreedyPolicy
from nbwpg_torch.policies.networks.adapters import adapted


class Agent(GreedyPolicy):
    """`module` is the torch policy, and `act` plays its most likely action."""

    def __init__(self, module: nn.Module, interface: dict[str, Any]) -> None:
        super().__init__(module, interface)
        self._states = {name: index for index, name in enumerate(self.state_names)}
        self._may_warn, self._mask_optional = self.needs_mask, interface["mask_optional"]
        self._resized: dict[int, Agent] = {}  # by their number of rows
        self.module = adapted(module, self.spaces, interface["available"])

    def act(
        self,
        observation: Any,
        info: dict[str, Any] | None = None,
        *,
        mask: Any = None,
        **totals: Any,
    ) -> Any:
        """`info` may hold an action_mask. A state given by name gets its action by name.

        It takes the keywords of a simulation's `decide` too, so that it can stand in for that.
        """
        if unknown := totals.keys() - TOTALS:
            raise TypeError(f"act() got an unexpected keyword argument {unknown.pop()!r}")
        info = info if mask is None else (info or {}) | {"action_mask": mask}
        if layout := self.spaces.layout:
            count = count_in(self.spaces.observation, layout, observation) or self.spaces.rows
            if count != self.spaces.rows:
                if count not in self._resized:
                    self._resized[count] = self.with_rows(self.spaces.with_rows(count))
                return self._resized[count].act(observation, info)
        if self._states and isinstance(observation, tuple):  # a state of from_function
            observation = name_of(observation)
        spaces, named = self.spaces, isinstance(observation, str)
        if named and observation not in self._states:
            raise InputError(f"There is no state called {observation!r}.")
        observation = self._states[observation] if named else observation
        try:
            available = spaces.masks.required(observation, info)
        except JointMask as fault:
            if fault.allowed is None or not fault.allowed.any():
                raise
            return spaces.actions.decode(
                self.choose_among(spaces.encode(observation), fault.allowed)
            )[0]
        if available is spaces.masks.everything and (info is None or not self._mask_optional):
            self._warn_of_no_mask()
        seen = spaces.encode(observation)
        if self._masks is not None:
            assert spaces.states
            available = available & self._masks[spaces.states.index(observation)]
        action = self.choose(np.asarray(seen)[None], available[None])
        return self.action_names[action[0, 0]] if named else spaces.actions.decode(action)[0]

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a new .csv file of states and actions, a .pt2 file for torch, or an .onnx file."""
        export_policy(self, Path(path))

    def _warn_of_no_mask(self) -> None:
        if self._may_warn:
            self._may_warn = False
            warnings.warn(
                "This policy was trained with action masks, and act() got none, so it may return a "
                'forbidden action. Call act(observation, {"action_mask": mask}), or pass the info '
                "that holds the mask.",
                stacklevel=3,
            )
