"""What each column of each block holds: which quantity, of which action and next state."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.checks import shown
from nbwpg_torch.mdp.files.grid import is_number
from nbwpg_torch.mdp.files.header import column_called
from nbwpg_torch.mdp.files.matrices.blocks import Block
from nbwpg_torch.mdp.files.matrices.labels import TRANSITIONS, Label, Names, label

_UNNAMED_SHEET = re.compile(r"(?:sheet|tabelle|feuille?|hoja|foglio|blad|planilha) ?\d+", re.I)
_TOTAL = re.compile(r"(?:row ?)?(?:total|sum|check|\u03a3)", re.I)
_COLUMNS_ARE_FROM = re.compile(r"(?:to|next)(?: ?state)? ?(?:[\\/|].*from.*)?", re.I)


@dataclass(frozen=True)
class Meaning:
    block: Block
    column: int
    quantity: str | None  # None: the column is not read
    action: str | None = None  # None: each row names its own, or it is for every action
    next_state: str | None = None  # as for the action

    @property
    def title(self) -> str:
        return self.block.header.cells[self.column]

    def fault(self, problem: str) -> InputError:
        return self.block.grid.fault(self.block.header, problem)


def meanings(blocks: list[Block], states: Names) -> list[Meaning]:
    """The transitions are settled first, since they say what the actions are."""
    columns = [_titled(block, column, states) for block in blocks for column in block.columns]
    candidates = [column for column in columns if _could_be_transitions(column)]
    # A title such as `Cost model` does not turn the only matrices into costs.
    moves = [c for c in candidates if _captioned(c) in (None, *TRANSITIONS)] or candidates
    if not moves:
        raise InputError(
            "No probabilities or rates were found. They need a column called probability, or one "
            "for each next state, with no row of units between the titles and the numbers."
        )
    settled = {(c.block, c.column): c for c in _transitions(moves)}
    actions = Names(
        [c.action for c in settled.values() if c.action]
        + [
            row.cells.get(block.keys["action"], "")
            for block in {c.block for c in moves if "action" in c.block.keys}
            for row in block.rows
        ]
    )
    result = [settled.get((c.block, c.column)) or _paid(c, actions) for c in columns]
    _refuse_lost_columns(result)
    return result


def _titled(block: Block, column: int, states: Names) -> Meaning:
    """What the column's own title says, before any caption is read."""
    title = block.header.cells[column]
    next_state, rest = (None, title) if "next_state" in block.keys else states.within(title)
    quantity, action = label(rest)
    if action and "action" in block.keys:  # the rows name the actions, so `Note 1` names none
        return Meaning(block, column, column_called(title))
    if next_state is None and (whole := column_called(title)):
        return Meaning(block, column, whole)
    return Meaning(block, column, quantity, action, next_state)


def _could_be_transitions(c: Meaning) -> bool:
    if "next_state" in c.block.keys:
        return c.quantity in TRANSITIONS
    return c.next_state is not None and c.quantity in (None, *TRANSITIONS)


def _labels(c: Meaning) -> list[Label]:
    """What the block's corner, its captions and its sheet's name say, nearest first."""
    corner, sheet = c.block.header.cells.get(c.block.keys["state"], ""), c.block.grid.name
    texts = [corner * (column_called(corner) != "state"), *c.block.captions_of(c.column)]
    texts.append("" if _UNNAMED_SHEET.fullmatch(sheet) else sheet)
    return [label(text) for text in texts]


def _captioned(c: Meaning) -> str | None:
    """The nearest quantity named. Above the action's caption, only a bare one (`Costs`) counts."""
    named = "action" in c.block.keys
    for quantity, rest in [Label(c.quantity), *_labels(c)]:
        if quantity and not (named and rest):
            return quantity
        named = named or rest is not None
    return None


def _transitions(moves: list[Meaning]) -> list[Meaning]:
    """Give each matrix its action: the nearest name that the other matrices do not all share."""
    several_sheets = len({c.block.grid.name for c in moves}) > 1
    options = []
    for c in moves:
        *nearer, sheet = (rest for _, rest in _labels(c))
        ranked = [c.action, sheet, *nearer] if several_sheets else [c.action, *nearer]
        options.append([name for name in ranked if name])
    shared, result = set(options[0]).intersection(*options), []
    for c, names in zip(moves, options, strict=True):
        if _COLUMNS_ARE_FROM.fullmatch(c.block.header.cells.get(c.block.keys["state"], "")):
            raise c.fault("the rows are next states. Transpose it, so that the columns are.")
        action = next((name for name in names if name not in shared), None)
        if "action" in c.block.keys:
            action = None
        elif action is None:
            raise c.fault(
                "nothing tells one action from another here. Add a column called action, or put "
                "each action's name above the first column of its matrix, as in 'Action: wait'."
            )
        quantity = "rate" if _captioned(c) == "rate" else "probability"
        result.append(replace(c, quantity=quantity, action=action))
    return result


def _paid(c: Meaning, actions: Names) -> Meaning:
    """A column of rewards, costs, durations or start probabilities, or one that is not read."""
    around = next(filter(None, (actions.find(rest) for _, rest in _labels(c))), None)
    quantity, action = label(c.title)
    action = actions.find(c.title) or actions.find(action)
    if "action" in c.block.keys:
        c = replace(c, quantity=_captioned(c) if c.next_state else c.quantity)
    elif action and not (c.next_state and around):  # a column for each action
        quantity = None if actions.find(c.title) else quantity
        quantity = quantity or next(filter(None, (said for said, _ in _labels(c))), None)
        c = replace(c, quantity=quantity, action=action, next_state=None)
    elif c.next_state:  # a matrix of rewards, whose action may have no transitions
        action = c.action or around or next(filter(None, (rest for _, rest in _labels(c))), None)
        c = replace(c, quantity=_captioned(c), action=actions.find(action) or action)
    elif c.action:
        c = replace(c, quantity=None)
    elif c.quantity != "start":
        c = replace(c, action=around)
    return replace(c, quantity=None) if c.quantity in (*TRANSITIONS, "action", "state") else c


def _refuse_lost_columns(columns: list[Meaning]) -> None:
    """Among rewards by action, a column of numbers with no matrix may be a forgotten action."""
    by_action = {c.block for c in columns if c.action and not c.next_state and c.action == c.title}
    by_action -= {c.block for c in columns if c.quantity in TRANSITIONS}
    for c in columns:
        if c.block in by_action and is_unexplained(c):
            raise c.fault(
                f"the column {shown(c.title)} is not an action that has transitions. "
                "Spell it as they do, or remove it."
            )


def is_unexplained(c: Meaning) -> bool:
    """Whether a column that is not read holds numbers other than totals."""
    numbers = (is_number(row.cells.get(c.column, "")) for row in c.block.rows)
    return c.quantity is None and not _TOTAL.match(c.title) and any(numbers)
