"""A trained policy in a form that needs nothing of this package."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces as gym
from torch import Tensor, nn

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.files.cells import escape_cell
from nbwpg_torch.mdp.components import place_values
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.rollouts.boxes import FARTHEST
from nbwpg_torch.store import storage
from nbwpg_torch.store.agent import Agent

_WHOLE = re.compile(r"-[1-9]\d{0,10}")  # a spreadsheet leaves such a name as it is


def export_policy(agent: Agent, path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".pt2"):
        raise InputError(f"Cannot write {path}: a policy's file must end in .csv or .pt2.")
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} already exists. Choose another name, or remove it.")
    with torch_settings(1):
        content = _table(agent) if path.suffix.lower() == ".csv" else _program(agent)
    storage.write_bytes(path, content)


def _table(agent: Agent) -> bytes:
    spaces = agent.spaces
    if not (agent.state_names or spaces.plain_view().inputs == "index"):
        raise InputError("This policy has too many states or actions for a table. Use a .pt2 file.")
    if agent.needs_mask:
        raise InputError(
            "This policy needs a mask at each step, so no table holds it. Use a .pt2 file."
        )
    assert spaces.states and spaces.actions
    states = agent.state_names or spaces.states.names()
    actions, text = agent.action_names or spaces.actions.names(), io.StringIO()
    rows = zip(states, (actions[action] for action in agent.table().tolist()), strict=True)
    cells = (
        [name if _WHOLE.fullmatch(name) else escape_cell(name) for name in row] for row in rows
    )
    csv.writer(text).writerows([("state", "action"), *cells])
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _program(agent: Agent) -> bytes:
    spaces, space = agent.spaces, agent.spaces.observation
    flat = len(spaces.states.sizes) if spaces.states else spaces.observation_size
    examples = [torch.zeros(2, *((flat,) if space.shape is None else space.shape))]
    if spaces.states:
        examples[0] += torch.tensor(spaces.states.starts).view_as(examples[0][0])
    examples += [torch.ones(2, spaces.action_count, dtype=torch.bool)] * agent.needs_mask
    batch, stream = torch.export.Dim("batch"), io.BytesIO()
    with blaming("torch.export cannot trace this policy"):
        program = torch.export.export(
            Standalone(agent), tuple(examples), dynamic_shapes=[{0: batch}] * len(examples)
        )
        torch.export.save(program, stream)
    return stream.getvalue()


class Standalone(nn.Module):
    """What `act` does, in torch alone, for a batch of observations of any dtype."""

    def __init__(self, agent: Agent) -> None:
        super().__init__()
        self._spaces = spaces = agent.spaces
        self._table: Tensor | None = None
        if spaces.is_finite or agent.state_names:
            self._table = torch.tensor(agent.table())
        else:
            self.network = agent.trained

    def forward(self, observations: Tensor, action_mask: Tensor | None = None) -> Tensor:
        spaces = self._spaces
        numbers = observations.reshape(observations.shape[0], -1) * _constant([1.0])
        if spaces.states and (self._table is not None or spaces.view.inputs != "numbers"):
            worth = _constant(place_values(spaces.states.sizes))
            index = ((numbers - _constant(spaces.states.starts)) * worth).sum(-1).long()
            if self._table is not None:
                return self._finite(self._table[index][:, None], joint=True)
            numbers = index[:, None] == torch.arange(spaces.states.size)
        outputs = self.network(numbers.to(next(self.network.parameters()).dtype)).detach()
        if not spaces.actions:
            return self._real(outputs[:, : spaces.action_count].double())
        if action_mask is not None:
            outputs = outputs.masked_fill(action_mask == 0, -torch.inf)
        chosen = torch.stack([part.argmax(-1) for part in outputs.split(list(spaces.axes), -1)], -1)
        return self._finite(chosen, joint=len(spaces.axes) == 1)

    def _finite(self, chosen: Tensor, joint: bool) -> Tensor:
        actions = self._spaces.actions
        assert actions
        if joint:
            worth = torch.tensor(place_values(actions.sizes).tolist())
            chosen = chosen // worth % torch.tensor(actions.sizes)
        return self._typed(chosen + torch.tensor(actions.starts))

    def _real(self, means: Tensor) -> Tensor:
        box = self._spaces.box
        means = torch.where(torch.tensor(box.open), means.clamp(-FARTHEST, FARTHEST).sinh(), means)
        actions = _constant(box.origin) + _constant(box.radius) * means
        return self._typed(
            (actions.round() if box.whole else actions).clamp(*map(_constant, box.limits))
        )

    def _typed(self, actions: Tensor) -> Tensor:
        space = self._spaces.action
        if isinstance(space, gym.Tuple | gym.Dict):
            return actions
        dtype = torch.from_numpy(np.zeros(0, space.dtype)).dtype
        return actions.to(dtype).reshape(actions.shape[0], *(space.shape or ()))


def _constant(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values, float).tolist(), dtype=torch.float64)
