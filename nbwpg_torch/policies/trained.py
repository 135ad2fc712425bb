"""A trained policy, which stands alone. It takes its most likely action, unless it `draws`."""

import os
import reprlib
import warnings
from collections.abc import Mapping
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from nbwpg_torch.envs.adapters.simulation import TOTALS
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.masks import JointMask
from nbwpg_torch.envs.spaces.rows import count_in
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.mdp.names import Names
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.familiar import Familiar, Stranger
from nbwpg_torch.policies.interface import Interface
from nbwpg_torch.policies.network import likeliest_in_table
from nbwpg_torch.policies.networks.adapters import adapted
from nbwpg_torch.policies.networks.modules import Softmax
from nbwpg_torch.policies.policy import Actions, Policy, Situation, Visited

_CHUNK = 1024  # states at a time, since one-hot rows for all of them might not fit in memory


class TrainedPolicy(Policy):
    """Users get `act`, `export` and `module`, which is `trained` in the form that the docs give."""

    def __init__(
        self, trained: nn.Module, interface: Interface, visited: Visited | None = None
    ) -> None:
        self.trained, self.interface, self.visited = trained, interface, visited
        # Masks that `act` is given must leave no mark on those of the run's environment.
        self.view = interface.spaces.view
        self.spaces = interface.spaces.seen_as(interface.spaces.view)
        self.states = Names(interface.names[0]) if interface.names else None
        self.actions = Names(interface.names[1]) if interface.names else None
        self._random = np.random.default_rng()
        self._masks, self._like = interface.available, next(trained.parameters())
        self.needs_mask = self._may_warn = interface.masked and self._masks is None
        self._distribution = distribution_of(self.spaces)
        self._resized: dict[int, TrainedPolicy] = {}  # by their number of rows
        self._familiar, self._warned = self._familiar_in(self.spaces), set[str]()
        masks = None if self._masks is None else torch.tensor(self._masks)
        self.module = adapted(trained, self.spaces, masks)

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
        if not isinstance(info, Mapping | None):
            raise InputError(
                "act() takes an info dict after the observation, or else the keyword mask."
            )
        info = info if mask is None else (info or {}) | {"action_mask": mask}
        if (fitting := self._for(observation)) is not self:
            return fitting.act(observation, info)
        if not (self.states and self.actions):
            return self._act(observation, info)
        if (state := self.states.find(observation)) is None:
            known = reprlib.repr(list(self.states.texts))
            raise InputError(f"There is no state called {observation!r}. The states are {known}.")
        action = self._act(state, info)
        if isinstance(observation, str):
            return self.actions.texts[action]
        # A state's place among words, or among plain numbers, gets the action's place among words.
        by_place = self.states.are_positions or not self.states.has_numbers
        by_place &= not isinstance(observation, tuple) and not self.actions.has_numbers
        return action if by_place else self.actions.value(action)

    def _act(self, observation: Any, info: Any) -> Any:
        spaces = self.spaces
        try:
            available = spaces.masks.required(observation, info)
        except JointMask as fault:
            if fault.allowed is None or not fault.allowed.any():
                raise
            return spaces.actions.decode(
                self._likeliest_among(spaces.encode(observation), fault.allowed)
            )[0]
        if available is spaces.masks.everything and (
            info is None or not self.interface.mask_optional
        ):
            self._warn_of_no_mask()
        seen = spaces.encode(observation)
        if self._familiar and (strangers := self._familiar.strangers(seen)):
            self._warn_of(strangers)
        if self._masks is not None:
            assert spaces.states
            available = available & self._masks[spaces.states.index(observation)]
        action = self.chosen(np.asarray(seen)[None], available[None], self._random)
        return spaces.actions.decode(action)[0]

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write a new .csv file of states and actions, a .pt2 file for torch, or an .onnx file."""
        from nbwpg_torch.policies.exports import export_policy

        export_policy(self, Path(path))

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        return self.chosen(at.observation, at.mask, random), np.zeros(len(at.mask))

    def chances(self) -> Floats | None:
        if not self.spaces.is_finite or self._masks is None or self.interface.draws:
            return None
        logits = np.concatenate([self._outputs(states) for states in self._every_state()])
        return likeliest_in_table(logits[None], self._masks[None])

    def chosen(self, seen: Any, available: Flags, random: np.random.Generator) -> Any:
        """[N, ...] the actions for encoded observations, as rows for `ActionSpace.decode`."""
        if not self.interface.draws:
            return self.likeliest(seen, available)
        return self._distribution.draw(self._outputs(seen), self._known(seen, available), random)[0]

    def likeliest(self, seen: Any, available: Flags) -> Any:
        return self._distribution.likeliest(self._outputs(seen), self._known(seen, available))

    def _known(self, seen: Any, available: Flags) -> Flags:
        """Without the actions that the states' own masks forbade in training."""
        if not self.spaces.is_finite or self._masks is None:
            return available
        known = available & self._masks[seen]
        return np.where(known.any(-1, keepdims=True), known, available)

    def with_rows(self, spaces: Spaces) -> Self:
        """A policy that rows share, on `spaces` that have another number of them."""
        other = copy(self)
        other.spaces, other._distribution = spaces, distribution_of(spaces)
        other._familiar = self._familiar_in(spaces)
        return other

    def strangers(self, observation: Any) -> list[Stranger]:
        """Its inputs that lie well beyond all that training saw."""
        own = self._for(observation)
        return own._familiar.strangers(own.spaces.encode(observation)) if own._familiar else []

    def _for(self, observation: Any) -> "TrainedPolicy":
        """Itself, unless the observation has another number of rows."""
        layout = self.spaces.layout
        count = layout and count_in(self.spaces.observation, layout, observation)
        if not count or count == self.spaces.rows:
            return self
        if count not in self._resized:
            self._resized[count] = self.with_rows(self.spaces.with_rows(count))
        return self._resized[count]

    def on_states(self, states: Any) -> Any:
        """[N, components] the actions for a simulator's own states, where there are no masks."""
        spaces = self.spaces
        offered = np.ones((len(states), spaces.action_count), bool)
        chosen = self.likeliest(spaces.observe(states), offered)
        return np.reshape(spaces.actions.decode(chosen), (len(states), -1))

    def everywhere(self) -> Any:
        """[S, ...] what `likeliest` gives in every state, where the states are finite."""
        spaces, chosen = self.spaces, []
        for states in self._every_state():
            available = np.ones((len(states), spaces.action_count), bool)
            available = available if self._masks is None else self._masks[states]
            seen = states if spaces.is_finite else spaces.vectors(states)
            chosen.append(self.likeliest(seen, available))
        return np.concatenate(chosen)

    def table(self) -> Integers:
        """[S] the index of the most likely action in every state of a finite problem."""
        return np.ravel_multi_index(tuple(self.everywhere().T), self.spaces.actions.axes)

    def _likeliest_among(self, seen: Any, allowed: Flags) -> Any:
        """[1, axes] for one observation, where a policy by axes meets a mask on combinations."""
        axes, offered = self.spaces.actions.axes, np.ones((1, self.spaces.action_count), bool)
        if allowed.reshape(axes)[tuple((usual := self.likeliest(seen[None], offered))[0])]:
            return usual
        offers = np.argwhere(allowed.reshape(axes))
        given = (
            torch.tensor(x).expand(len(offers), -1) for x in (self._outputs(seen[None]), offered)
        )
        chances = self._distribution.log_prob(*given, torch.from_numpy(offers))  # type: ignore[call-arg]
        return offers[None, int(chances.reshape(len(offers), -1).sum(1).argmax())]

    def _every_state(self) -> list[Integers]:
        assert self.spaces.states
        return np.array_split(
            np.arange(self.spaces.states.size), 1 + self.spaces.states.size // _CHUNK
        )

    @torch.no_grad()
    def _outputs(self, seen: Any) -> Floats:
        if self.spaces.is_finite and type(self.trained) is Softmax:  # it needs no one-hot rows
            return self.trained.logits[torch.from_numpy(seen)].cpu().double().numpy()
        inputs = self.spaces.vectors(seen) if self.spaces.is_finite else seen
        return self.trained(torch.from_numpy(inputs).to(self._like)).cpu().double().numpy()

    def _familiar_in(self, spaces: Spaces) -> Familiar | None:
        seen = self.interface.seen
        return None if seen is None else Familiar(spaces, seen, self.interface.labels.inputs)

    def _warn_of(self, strangers: list[Stranger]) -> None:
        """Once for each input."""
        for each in strangers:
            if each.name not in self._warned:
                self._warned.add(each.name)
                place = "" if each.row is None else f" in row {each.row}"
                warnings.warn(
                    f"An input{place} is beyond what training saw: {each}. The action may be poor. "
                    "Check the input, or train again with --vary.",
                    stacklevel=4,
                )

    def _warn_of_no_mask(self) -> None:
        if self._may_warn:
            self._may_warn = False
            warnings.warn(
                "This policy was trained with action masks, and act() got none, so it may return a "
                'forbidden action. Call act(observation, {"action_mask": mask}), or pass the info '
                "that holds the mask.",
                stacklevel=4,
            )
