"""A policy as a CSV file of states and actions, which can be read back as a rule."""

import csv
import io
import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from gymnasium import spaces as gym

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.enumeration import leaves, parts, plain_value
from nbwpg_torch.envs.spaces.names import Labels
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.files.cells import escape_cell
from nbwpg_torch.policies.familiar import inputs_of
from nbwpg_torch.policies.policy import Visited
from nbwpg_torch.policies.trained import TrainedPolicy

_WHOLE = re.compile(r"-[1-9]\d{0,10}")  # a spreadsheet leaves such a name as it is
SITUATION = "situation"  # the column that says which lines are the rows of one observation
_MOST_LINES = 10_000  # of those


def as_table(policy: TrainedPolicy) -> bytes:
    spaces = policy.spaces
    if policy.needs_mask or not (policy.states or spaces.plain_view().inputs != "numbers"):
        return as_csv(_visited(policy))
    assert spaces.states
    if policy.actions:
        actions = [policy.actions.texts[action] for action in policy.table().tolist()]
    else:
        actions = [str(plain_value(one)) for one in spaces.actions.decode(policy.everywhere())]
    rows = zip(
        policy.states.texts if policy.states else spaces.states.names(), actions, strict=True
    )
    return as_csv([("state", "action"), *rows])


def _visited(policy: TrainedPolicy) -> list[Any]:
    """A row for each observation that the run last met, with a column for each of its numbers."""
    spaces = policy.spaces
    if not (visited := policy.visited) or visited.observation.shape[1:] != (
        spaces.observation_size,
    ):
        raise InputError("The run holds no states for this table. Use a .pt2 or .onnx file.")
    if spaces.layout:
        return _by_row(policy, visited)
    _, first, counts = np.unique(visited.observation, axis=0, return_index=True, return_counts=True)
    seen: Any = visited.observation[first]
    actions = spaces.actions.decode(policy.likeliest(seen, visited.available[first]))
    if spaces.states and spaces.view.inputs != "numbers":
        seen = spaces.states.digits(seen.argmax(-1)) + spaces.states.starts
    table = np.c_[seen, [leaves(spaces.action, action) for action in actions], counts].tolist()
    rows, labels = [list(map(plain, row)) for row in table], policy.interface.labels

    def cells(row: list[float]) -> list[Any]:
        numbers = iter(row)
        return [*(str(_value(x, numbers)) for x in (spaces.observation, spaces.action)), *row]

    header = "state", "action", *labels.inputs, *labels.outputs, "visits"
    return [header, *map(cells, rows)]


def _by_row(policy: TrainedPolicy, visited: Visited) -> list[Any]:
    """A line for each row of a sample of the observations, as `nbwpg act` reads them."""
    spaces, labels = policy.spaces, policy.interface.labels
    count = min(max(_MOST_LINES // spaces.rows, 1), len(visited.share))
    sample = np.linspace(0, len(visited.share) - 1, count).astype(np.int64)
    seen = visited.observation[sample]
    actions = spaces.actions.decode(policy.likeliest(seen, visited.available[sample]))
    inputs = inputs_of(spaces, seen).reshape(count, spaces.rows, -1).tolist()
    lines: list[Any] = [(SITUATION, "row", *labels.inputs, *labels.outputs)]
    for number, (table, action) in enumerate(zip(inputs, actions, strict=True), 1):
        for row, (own, cells) in enumerate(
            zip(table, action_cells(spaces, labels, action), strict=True)
        ):
            lines.append([number, row, *(plain(float(f"{x:.7g}")) for x in own), *cells])
    return lines


def action_cells(spaces: Spaces, labels: Labels, action: Any) -> list[list[Any]]:
    """One line, or one for each row. Where one row is chosen, it gets a 1."""
    if isinstance(spaces.action, gym.Discrete) and (spaces.layout or labels.choices):
        chosen = int(action - spaces.action.start)
        if labels.choices and not spaces.layout:
            return [[labels.choices[chosen]]]
        return [[int(row == chosen)] for row in range(spaces.rows)]
    table = np.reshape(leaves(spaces.action, action), (spaces.rows, -1)).tolist()
    return [[plain(x if x % 1 == 0 else float(f"{x:.7g}")) for x in row] for row in table]


def plain(value: Any) -> Any:
    """A whole number with no decimal point."""
    return value if isinstance(value, str) else int(value) if value % 1 == 0 else float(value)


def _value(space: Any, numbers: Iterator[float]) -> Any:
    """From the next `numbers`. A Dict keeps its keys, so that no reader need know their order."""
    if isinstance(space, gym.Dict):
        return {key: _value(part, numbers) for key, part in space.spaces.items()}
    if isinstance(space, gym.Tuple):
        return tuple(_value(part, numbers) for part in parts(space))
    own = tuple(islice(numbers, math.prod(space.shape)))
    return own if len(own) > 1 else own[0]


def as_csv(rows: list[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        [escape_cell(x) if isinstance(x, str) and not _WHOLE.fullmatch(x) else x for x in row]
        for row in rows
    )
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")
