"""A trained policy's most likely actions, for batches of encoded observations."""

from copy import copy
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.evaluation.playing import likeliest_in_table
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.interface import labels_in, spaces_of
from nbwpg_torch.policies.networks.modules import Softmax

_CHUNK = 1024  # states at a time, since one-hot rows for all of them might not fit in memory


class GreedyPolicy:
    def __init__(self, module: nn.Module, interface: dict[str, Any]) -> None:
        self.spaces, self.trained = spaces_of(interface), module
        names: Any = interface["names"] or ((), ())
        self.state_names, self.action_names = names
        masks, self._like = interface["available"], next(module.parameters())
        self._masks = None if masks is None else masks.numpy()  # [S, A] on a finite problem
        self.needs_mask: bool = interface["masked"] and masks is None
        self.known = interface["known"]  # the fields of a `Known`, unless the format is older
        self._distribution, self.labels = distribution_of(self.spaces), labels_in(interface)
        self.visited: tuple[Floats, Flags] | None = (
            None  # observations and masks, from a stored run
        )

    def with_rows(self, spaces: Spaces) -> Self:
        """A policy that rows share, on `spaces` that have another number of them."""
        other = copy(self)
        other.spaces, other._distribution, other.known = spaces, distribution_of(spaces), None
        return other

    def choose(self, seen: Any, available: Flags) -> Any:
        """[N, ...] the most likely actions, as rows for `ActionSpace.decode`."""
        if self.spaces.is_finite and self._masks is not None:
            known = available & self._masks[seen]
            available = np.where(known.any(-1, keepdims=True), known, available)
        return self._distribution.likeliest(self._outputs(seen), available)

    def choose_among(self, seen: Any, allowed: Flags) -> Any:
        """[1, axes] for one observation, where a policy by axes meets a mask on combinations."""
        axes, offered = self.spaces.actions.axes, np.ones((1, self.spaces.action_count), bool)
        if allowed.reshape(axes)[tuple((usual := self.choose(seen[None], offered))[0])]:
            return usual
        offers = np.argwhere(allowed.reshape(axes))
        given = (
            torch.tensor(x).expand(len(offers), -1) for x in (self._outputs(seen[None]), offered)
        )
        chances = self._distribution.log_prob(*given, torch.from_numpy(offers))  # type: ignore[call-arg]
        return offers[None, int(chances.reshape(len(offers), -1).sum(1).argmax())]

    def behaviour(self, seen: Any, available: Flags, _: np.random.Generator) -> tuple[Any, Floats]:
        """`choose`, in the form that a collector calls."""
        return self.choose(seen, available), np.zeros(len(seen))

    def for_sampler(self) -> Any:
        """The same for `open_sampler`'s sampler, which on a finite problem takes a table."""
        if not self.spaces.is_finite:
            return self.behaviour
        logits = np.concatenate([self._outputs(states) for states in self._every_state()])
        return likeliest_in_table(logits[None], self._masks[None])  # type: ignore[index]

    def on_states(self, states: Any) -> Any:
        """[N, components] the actions for a simulator's own states, where there are no masks."""
        spaces = self.spaces
        offered = np.ones((len(states), spaces.action_count), bool)
        chosen = self.choose(spaces.observe(states), offered)
        return np.reshape(spaces.actions.decode(chosen), (len(states), -1))

    def everywhere(self) -> Any:
        """[S, ...] what `choose` gives in every state, where the states are finite."""
        spaces, chosen = self.spaces, []
        for states in self._every_state():
            available = np.ones((len(states), spaces.action_count), bool)
            available = available if self._masks is None else self._masks[states]
            seen = states if spaces.is_finite else spaces.vectors(states)
            chosen.append(self.choose(seen, available))
        return np.concatenate(chosen)

    def table(self) -> Integers:
        """[S] the index of the most likely action in every state of a finite problem."""
        return np.ravel_multi_index(tuple(self.everywhere().T), self.spaces.actions.axes)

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
