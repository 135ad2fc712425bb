"""What `act` does, as modules that need only torch."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces as gym
from torch import Tensor, nn

from nbwpg_torch.envs.spaces.boxes import FARTHEST
from nbwpg_torch.envs.spaces.enumeration import leaf_spaces
from nbwpg_torch.mdp.components import place_values
from nbwpg_torch.policies.distributions.parts import after_gate
from nbwpg_torch.policies.exports.columns import numbers_for
from nbwpg_torch.policies.trained import TrainedPolicy

INVALID = "An observation is not finite or is no state, or its action mask allows nothing"


class Refusal(nn.Module):
    """It passes `values` on, and fails unless all are `sound`."""

    def __init__(self) -> None:
        super().__init__()
        self.valid: Tensor
        self.register_buffer("valid", torch.ones(1, dtype=torch.float64))

    def forward(self, values: Tensor, sound: Tensor) -> Tensor:
        torch._assert_async(sound.all(), INVALID)
        # ONNX drops assertions, so there an index out of range does the same.
        return values * self.valid.index_select(0, (~sound).long()).view(
            -1, *[1] * (values.ndim - 1)
        )


class Standalone(nn.Module):
    """For a batch of observations of any dtype."""

    def __init__(self, policy: TrainedPolicy) -> None:
        super().__init__()
        self.spaces = spaces = policy.spaces
        self._table: Tensor | None = None
        self.refusal = Refusal()
        self._states = (
            policy.states and not policy.states.are_positions and numbers_for(policy.states)
        )
        self._actions = policy.actions and numbers_for(policy.actions)
        if spaces.is_finite or policy.states:
            self._table = torch.tensor(policy.table())
        else:
            self.network = policy.trained

    def forward(self, observations: Tensor, action_mask: Tensor | None = None) -> Any:
        spaces = self.spaces
        numbers = observations.reshape(observations.shape[0], -1) * _constant([1.0])
        numbers, sound = self._placed(numbers)
        numbers = self.refusal(numbers, sound & _offers(action_mask, spaces.actions.axes))
        if spaces.states and (self._table is not None or spaces.view.inputs != "numbers"):
            worth = _constant(place_values(spaces.states.sizes))
            index = ((numbers - _constant(spaces.states.starts)) * worth).sum(-1).long()
            if self._table is not None and self._actions:
                is_whole = all(number % 1 == 0 for number in self._actions)
                return _constant(self._actions).to(torch.int64 if is_whole else torch.float64)[
                    self._table[index]
                ]
            if self._table is not None:
                return self._typed(self._choices(self._table[index][:, None], joint=True))
            numbers = index[:, None] == torch.arange(spaces.states.size)
        outputs = self.network(numbers.to(next(self.network.parameters()).dtype)).detach()
        if spaces.view.gate:
            rows = outputs.unflatten(1, (spaces.rows, -1))
            outputs = after_gate(rows, _allowed(rows, action_mask), spaces.row_axes).flatten(1)
        return self.decided(outputs, action_mask)

    def _placed(self, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """With each state's name replaced by its place; and [N] which observations are valid."""
        if self._states:
            names = _constant(self._states)
            matches = ((numbers == names) | (numbers == names.float().double())).long()
            return matches.argmax(-1, keepdim=True).double(), matches.sum(-1) == 1
        sound = numbers.abs() < 1e300
        if states := self.spaces.states:
            digits = numbers - _constant(states.starts)
            sound = (digits >= 0) & (digits < _constant(states.sizes)) & (digits == digits.round())
        return numbers, sound.all(-1)

    def decided(self, outputs: Tensor, action_mask: Tensor | None) -> Any:
        actions, parts = self.spaces.actions, []
        logits, means = outputs[:, : actions.logits], outputs[:, actions.logits : actions.size]
        if actions.axes:
            if action_mask is not None:
                logits = logits.masked_fill(action_mask == 0, -torch.inf)
            chosen = [part.argmax(-1) for part in logits.split(list(actions.axes), -1)]
            parts.append(self._choices(torch.stack(chosen, -1), joint=len(chosen) == 1))
        if actions.amounts.size:
            parts.append(self._amounts(means.double()))
        return self._typed(torch.cat(parts, -1)[:, actions.order()])

    def _choices(self, chosen: Tensor, joint: bool) -> Tensor:
        choices = self.spaces.actions.choices
        if joint:
            worth = torch.tensor(place_values(choices.sizes).tolist())
            chosen = chosen // worth % torch.tensor(choices.sizes)
        return chosen + torch.tensor(choices.starts)

    def _amounts(self, means: Tensor) -> Tensor:
        box = self.spaces.actions.amounts
        rising = means.clamp(-FARTHEST, FARTHEST).exp()  # ONNX Runtime has no sinh of doubles
        means = torch.where(torch.tensor(box.open), (rising - 1 / rising) / 2, means)
        amounts = _constant(box.origin) + _constant(box.radius) * means
        amounts = torch.where(torch.tensor(box.whole), amounts.round(), amounts)
        return amounts.clamp(*map(_constant, box.limits))

    def _typed(self, numbers: Tensor) -> Any:
        """The actions that hold `numbers` [N, components], in the space's own form."""
        space = self.spaces.action
        if isinstance(space, gym.Tuple | gym.Dict) and not is_in_parts(space):
            return numbers  # choices alone come back end to end
        return _assemble(space, iter(numbers.unbind(-1)))


class AnyRows(nn.Module):
    """The same for any number of rows, by deciding for each as if it were alone."""

    def __init__(self, policy: TrainedPolicy) -> None:
        super().__init__()
        self.one = Standalone(policy.with_rows(policy.spaces.with_rows(1)))
        self._action = policy.spaces.action

    def forward(self, observations: Tensor, action_mask: Tensor | None = None) -> Tensor:
        (normaliser, head), like = self.one.network.children(), next(self.one.network.parameters())
        sound = (observations.double().abs() < 1e300).flatten(1).all(-1)
        if action_mask is not None and (axes := self.one.spaces.row_axes):
            rows = action_mask.reshape(action_mask.shape[0], -1, sum(axes))
            is_choice = isinstance(self._action, gym.Discrete)
            offers = _offers(rows, axes)
            sound = sound & (offers.any(-1) if is_choice else offers.all(-1))
        observations = self.one.refusal(observations.double(), sound).to(like.dtype)
        outputs = head.network(normaliser(observations)).detach()  # type: ignore[operator]
        allowed = _allowed(outputs, action_mask)
        if isinstance(self._action, gym.Discrete):
            scores = outputs.masked_fill(~allowed, -torch.inf)
            return scores[..., 0].argmax(-1) + int(self._action.start)
        if axes := self.one.spaces.row_axes:
            outputs = after_gate(outputs, allowed, axes)
        actions = self.one.decided(outputs.flatten(0, 1), None)
        return actions.reshape(*outputs.shape[:2], *actions.shape[2:])


def is_in_parts(space: Any) -> bool:
    """Whether its actions come back as several tensors."""
    has_box = any(isinstance(leaf, gym.Box) for leaf in leaf_spaces(space))
    return isinstance(space, gym.Tuple | gym.Dict) and has_box


def _offers(action_mask: Tensor | None, axes: tuple[int, ...]) -> Any:
    """[...] whether a mask [..., logits] leaves a choice on each of the axes."""
    if action_mask is None:
        return True
    return torch.stack([(part != 0).any(-1) for part in action_mask.split(list(axes), -1)]).all(0)


def _allowed(logits: Tensor, action_mask: Tensor | None) -> Tensor:
    return (torch.ones_like(logits) if action_mask is None else action_mask.view_as(logits)) != 0


def _assemble(space: Any, columns: Iterator[Tensor]) -> Any:
    if isinstance(space, gym.Tuple):
        return tuple(_assemble(part, columns) for part in space.spaces)
    if isinstance(space, gym.Dict):
        return {key: _assemble(part, columns) for key, part in space.spaces.items()}
    values = torch.stack([next(columns) for _ in range(math.prod(space.shape))], -1)
    dtype = torch.from_numpy(np.zeros(0, space.dtype)).dtype
    return values.to(dtype).reshape(values.shape[0], *space.shape)


def _constant(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values, float).tolist(), dtype=torch.float64)
