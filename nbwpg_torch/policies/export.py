"""A trained policy in a form that needs nothing of this package."""

import csv
import io
import logging
import math
import re
import warnings
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces as gym
from torch import Tensor, nn

from nbwpg_torch import atomic
from nbwpg_torch.envs.spaces.boxes import FARTHEST
from nbwpg_torch.envs.spaces.enumeration import extent, leaf_code, leaf_spaces, leaves, plain_value
from nbwpg_torch.envs.spaces.names import labels_of
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.mdp.components import place_values
from nbwpg_torch.mdp.files.cells import escape_cell
from nbwpg_torch.policies.distributions.parts import after_gate
from nbwpg_torch.policies.networks.backend import torch_settings
from nbwpg_torch.policies.trained import TrainedPolicy

_WHOLE = re.compile(r"-[1-9]\d{0,10}")  # a spreadsheet leaves such a name as it is


def export_policy(policy: TrainedPolicy, path: Path) -> None:
    write = {".csv": _table, ".pt2": _program, ".onnx": _onnx}.get(path.suffix.lower())
    if not write:
        raise InputError(f"Cannot write {path}: a policy's file must end in .csv, .pt2 or .onnx.")
    with torch_settings(1):
        content = write(policy)
    atomic.write_bytes(path, content, overwrite=False)


def _table(policy: TrainedPolicy) -> bytes:
    spaces = policy.spaces
    if policy.needs_mask or not (policy.state_names or spaces.plain_view().inputs != "numbers"):
        return _csv(_visited(policy))
    assert spaces.states
    if policy.action_names:
        actions = [policy.action_names[action] for action in policy.table().tolist()]
    else:
        actions = [str(plain_value(one)) for one in spaces.actions.decode(policy.everywhere())]
    rows = zip(policy.state_names or spaces.states.names(), actions, strict=True)
    return _csv([("state", "action"), *rows])


def _visited(policy: TrainedPolicy) -> list[Any]:
    """A row for each observation that the run last met, with a column for each of its numbers."""
    spaces = policy.spaces
    if not (visited := policy.visited) or visited.observation.shape[1:] != (
        spaces.observation_size,
    ):
        raise InputError("The run holds no states for this table. Use a .pt2 or .onnx file.")
    _, first, counts = np.unique(visited.observation, axis=0, return_index=True, return_counts=True)
    seen: Any = visited.observation[first]
    actions = spaces.actions.decode(policy.likeliest(seen, visited.available[first]))
    if spaces.states and spaces.view.inputs != "numbers":
        seen = spaces.states.digits(seen.argmax(-1)) + spaces.states.starts
    table = np.c_[seen, [leaves(spaces.action, action) for action in actions], counts].tolist()
    rows = [[int(x) if x == int(x) else x for x in row] for row in table]
    labels = (
        labels_of(spaces.seen_as(spaces.view._replace(rows=())))
        if spaces.layout
        else policy.interface.labels
    )
    width = seen.shape[1]

    def whole(numbers: list[float]) -> str:
        return str(tuple(numbers) if len(numbers) > 1 else numbers[0])

    header = "state", "action", *labels.inputs, *labels.outputs, "visits"
    return [header, *([whole(row[:width]), whole(row[width:-1]), *row] for row in rows)]


def _csv(rows: list[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [escape_cell(x) if isinstance(x, str) and not _WHOLE.fullmatch(x) else x for x in row]
        for row in rows
    )
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _traced(policy: TrainedPolicy) -> tuple[nn.Module, tuple[Tensor, ...], list[dict[int, Any]]]:
    """The module to export, example inputs, and the axes of each that may have any size."""
    policy = policy.with_rows(policy.spaces.with_rows(3)) if _any_rows(policy) else policy
    spaces, space = policy.spaces, policy.spaces.observation
    flat = len(spaces.states.sizes) if spaces.states else spaces.observation_size
    examples = [torch.zeros(2, *((flat,) if space.shape is None else space.shape))]
    if spaces.states:
        examples[0] += torch.tensor(spaces.states.starts).view_as(examples[0][0])
    examples += [torch.ones(2, spaces.actions.logits, dtype=torch.bool)] * policy.needs_mask
    axes: list[dict[int, Any]] = [
        {0: batch} for batch in [torch.export.Dim("batch")] * len(examples)
    ]
    if not _any_rows(policy):
        return Standalone(policy), tuple(examples), axes
    for each in axes:
        each[1] = torch.export.Dim.DYNAMIC
    return AnyRows(policy), tuple(examples), axes


def _any_rows(policy: TrainedPolicy) -> bool:
    """Whether rows share the policy, and their actions are all alike."""
    spaces = policy.spaces
    alike = spaces.layout and extent(spaces.with_rows(spaces.rows).action)
    return alike is not None and np.array_equal(alike, extent(spaces.action))


def _program(policy: TrainedPolicy) -> bytes:
    (module, examples, axes), stream = _traced(policy), io.BytesIO()
    with blaming("torch.export cannot trace this policy"):
        torch.export.save(torch.export.export(module, examples, dynamic_shapes=axes), stream)
    return stream.getvalue()


def _onnx(policy: TrainedPolicy) -> bytes:
    if not all(map(find_spec, ("onnx", "onnxscript"))):
        raise InputError('ONNX needs an extra. In the clone, run: pip install -e ".[onnx]"')
    (module, examples, axes), space = _traced(policy), policy.spaces.action
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists the packages that it lacks
    with blaming("torch.onnx cannot export this policy"), warnings.catch_warnings(action="ignore"):
        program = torch.onnx.export(
            module.eval(),
            examples,
            dynamic_shapes=axes,
            input_names=["observations", "action_mask"][: len(examples)],
            output_names=leaf_code(space, "actions") if _is_in_parts(space) else ["actions"],
            verbose=False,
        )
    assert program
    return program.model_proto.SerializeToString()


class Standalone(nn.Module):
    """What `act` does, in torch alone, for a batch of observations of any dtype."""

    def __init__(self, policy: TrainedPolicy) -> None:
        super().__init__()
        self.spaces = spaces = policy.spaces
        self._table: Tensor | None = None
        if spaces.is_finite or policy.state_names:
            self._table = torch.tensor(policy.table())
        else:
            self.network = policy.trained

    def forward(self, observations: Tensor, action_mask: Tensor | None = None) -> Any:
        spaces = self.spaces
        numbers = observations.reshape(observations.shape[0], -1) * _constant([1.0])
        if spaces.states and (self._table is not None or spaces.view.inputs != "numbers"):
            worth = _constant(place_values(spaces.states.sizes))
            index = ((numbers - _constant(spaces.states.starts)) * worth).sum(-1).long()
            if self._table is not None:
                return self._typed(self._choices(self._table[index][:, None], joint=True))
            numbers = index[:, None] == torch.arange(spaces.states.size)
        outputs = self.network(numbers.to(next(self.network.parameters()).dtype)).detach()
        if spaces.view.gate:
            rows = outputs.unflatten(1, (spaces.rows, -1))
            outputs = after_gate(rows, _allowed(rows, action_mask), spaces.row_axes).flatten(1)
        return self.decided(outputs, action_mask)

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
        if isinstance(space, gym.Tuple | gym.Dict) and not _is_in_parts(space):
            return numbers  # choices alone come back end to end
        return _assemble(space, iter(numbers.unbind(-1)))


class AnyRows(nn.Module):
    """The same for any number of rows, by deciding for each as if it were alone."""

    def __init__(self, policy: TrainedPolicy) -> None:
        super().__init__()
        self.one = Standalone(policy.with_rows(policy.spaces.with_rows(1)))
        self._action = policy.spaces.action

    def forward(self, observations: Tensor, action_mask: Tensor | None = None) -> Tensor:
        (normaliser, head), like = self.one.network.children(), next(self.parameters())
        outputs = head.network(normaliser(observations.to(like.dtype))).detach()  # type: ignore[operator]
        allowed = _allowed(outputs, action_mask)
        if isinstance(self._action, gym.Discrete):
            scores = outputs.masked_fill(~allowed, -torch.inf)
            return scores[..., 0].argmax(-1) + int(self._action.start)
        if axes := self.one.spaces.row_axes:
            outputs = after_gate(outputs, allowed, axes)
        actions = self.one.decided(outputs.flatten(0, 1), None)
        return actions.reshape(*outputs.shape[:2], *actions.shape[2:])


def _is_in_parts(space: Any) -> bool:
    """Whether its actions come back as several tensors."""
    has_box = any(isinstance(leaf, gym.Box) for leaf in leaf_spaces(space))
    return isinstance(space, gym.Tuple | gym.Dict) and has_box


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
