"""From a table of observations to a table of actions."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nbwpg_torch import atomic
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.enumeration import assemble, brief, leaves
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.mdp.files.cells import trimmed, unescape_cell
from nbwpg_torch.mdp.files.columns import Table, numbers_in
from nbwpg_torch.mdp.files.header import title_key
from nbwpg_torch.mdp.files.observations import OTHER, read_observations
from nbwpg_torch.mdp.files.reader import reading
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.exports.table import SITUATION, action_cells, as_csv, plain
from nbwpg_torch.policies.returned import ReturnedRule
from nbwpg_torch.policies.trained import TrainedPolicy

_MASK, _BEYOND = "action_mask", "beyond_training"
_TOTALS = ("total", "totals", "grandtotal", "sum")
_MOST_LINES = 200_000
Returned = TrainedPolicy | ReturnedRule


def act_on(policy: Returned, path: Path, out: Path) -> list[str]:
    """Write the table again to `out`, with its actions. It gives what the user should know."""
    if out.suffix.lower() != ".csv":
        raise InputError(f"Cannot write {out}: the actions' file must end in .csv.")
    interface, labels = policy.interface, policy.interface.labels
    inputs = ["state"] if interface.names else labels.inputs
    with reading(path):
        table = read_observations(path, inputs, bool(interface.names))
        if len(table.lines) > _MOST_LINES:
            raise InputError(f"It has over {_MOST_LINES:,} lines. Split it into smaller tables.")
        others = [
            (unescape_cell(trimmed(x.title)), x.texts())
            for key, x in table.columns.items()
            if key.startswith(OTHER)
        ]
        if any(title_key(cells[-1]) in _TOTALS for _, cells in others):
            raise InputError(f"Line {table.lines[-1]}: it seems to be a total. Remove it.")
        given: Any = (
            [[state] for state in table.columns["state"].texts()]
            if interface.names
            else np.transpose(list(numbers_in(table, inputs).values()))
        )
        found = {title_key(title): cells for title, cells in others}
        masks, situations = (found.get(title_key(name)) for name in (_MASK, SITUATION))
        answers = dict(_answers(policy, table, given, masks, situations))
    added = [*(["action"] if interface.names else labels.outputs), _BEYOND]
    # A column of yesterday's actions keeps its cells, under a title that says so.
    titles = [x + " (given)" * (x in added) for x in (*(title for title, _ in others), *inputs)]
    lines = [
        [*(cells[k] for _, cells in others), *map(plain, given[k]), *answers[k]]
        for k in range(len(given))
    ]
    atomic.write_bytes(out, as_csv([titles + added, *lines]), overwrite=False)
    notes = [f"Line {table.lines[k]}: {x[-1]}." for k, x in sorted(answers.items()) if x[-1]]
    lacks_masks = interface.masked and interface.available is None and not masks
    return (
        lacks_masks
        * [
            f"This policy was trained with action masks, and the table has no column {_MASK}, so "
            "an action may be forbidden. Give one with a 0 or a 1 for each choice, as in 1 0 1."
        ]
        + notes
    )


def _answers(
    policy: Returned, table: Table, given: Any, masks: Any, situations: Any
) -> Iterator[tuple[int, list[Any]]]:
    """Each line's action, and the words for any inputs that are beyond training."""
    spaces, groups = policy.interface.spaces, dict[Any, list[int]]()
    for k in range(len(given)):  # with rows, the lines of one situation make one observation
        groups.setdefault((situations and situations[k]) if spaces.layout else k, []).append(k)
    for lines in groups.values():
        place = "From line" if len(lines) > 1 else "Line"
        try:
            mask = masks and [flag for k in lines for flag in _flags(masks[k])]
            yield from zip(lines, _answer(policy, [given[k] for k in lines], mask), strict=True)
        except InputError as error:
            raise InputError(f"{place} {table.lines[lines[0]]}: {error}") from None


def _answer(policy: Returned, given: list[Any], mask: Any) -> list[list[Any]]:
    spaces, labels = policy.interface.spaces, policy.interface.labels
    if policy.interface.names:
        return [[str(policy.act(given[0][0])), ""]]
    if spaces.layout and len(given) != spaces.rows:
        spaces = spaces.with_rows(len(given))
    observation = _observation(spaces, np.array(given), labels.inputs)
    with blaming("The policy failed"), warnings.catch_warnings(action="ignore"):
        action = policy.act(observation, mask=np.array(mask, bool) if mask else None)
    strangers = policy.strangers(observation) if isinstance(policy, TrainedPolicy) else []
    return [
        [*cells, "; ".join(str(x) for x in strangers if x.row in (row, None))]
        for row, cells in enumerate(action_cells(spaces, labels, action))
    ]


def _observation(spaces: Spaces, table: Floats, names: list[str]) -> Any:
    """From one line, or from a line for each row."""
    numbers = table[0].tolist()
    if layout := spaces.layout:
        for k in set(range(layout.features)) - set(layout.own_columns):
            if np.ptp(table[:, k]):
                raise InputError(f"all rows share {names[k]}, so it must be the same in each.")
        parts = zip(np.split(table, np.cumsum(layout.widths)[:-1], 1), layout.by_row, strict=True)
        numbers = np.concatenate([x.ravel() if own else x[0] for x, own in parts]).tolist()
    with blaming("It does not fit the observation space"):
        observation = assemble(spaces.observation, iter(numbers))
    if not np.allclose(leaves(spaces.observation, observation), numbers, 1e-3, 1e-30):
        raise InputError(f"It does not fit {brief(spaces.observation)}. Look for a fraction.")
    return observation


def _flags(cell: str) -> list[bool]:
    words = re.findall(r"true|false|\d", cell.lower())
    if not words or set(words) - {"true", "false", "0", "1"}:
        raise InputError(f"The {_MASK} needs a 0 or a 1 for each choice, as in 1 0 1.")
    return [word in ("true", "1") for word in words]
