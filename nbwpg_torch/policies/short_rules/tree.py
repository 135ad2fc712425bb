"""A small decision tree whose leaves may order up to a level.

The usual libraries fit only constant leaves, so base stock would need a leaf for each order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nbwpg_torch.mdp.model import Floats, Integers

_WORTHWHILE = 0.002  # the share of the first error that a split must remove
_FEWEST = 0.002  # of the examples, in a leaf
_STEPS = 30  # thresholds to choose from, at least, in one standard deviation of a feature
_PLAINER = 1.05  # a constant is preferred to a level unless it errs this much more


class Output(NamedTuple):
    """What the tree must know of one number in the action."""

    is_ordered: bool  # otherwise its values are only kinds
    is_whole: bool


class Advice(NamedTuple):
    value: float
    less: int | None = None  # a feature to take off it, which makes `value` a level to order up to


@dataclass
class Node:
    advice: list[Advice]  # for each output, if it is a leaf
    rows: Integers
    split: "tuple[int, float, Node, Node] | None" = None  # a feature, a threshold, and two branches

    @property
    def leaves(self) -> int:
        return self.split[2].leaves + self.split[3].leaves if self.split else 1


def grown(
    features: Floats, actions: Floats, outputs: list[Output], levels: list[int], most: int
) -> Node:
    """From examples [N, F] and [N, K], best split first. A leaf may top up any of `levels`."""
    data = _Examples(features, actions, outputs, levels)
    root = data.leaf(np.arange(len(features)))
    least, offers = _WORTHWHILE * data.errors(root.rows)[-1], [(*data.best_split(root.rows), root)]
    while len(offers) < most:
        saving, feature, threshold, node = offers.pop(int(np.argmax([x[0] for x in offers])))
        if saving <= max(least, 1e-9):
            break
        below = data.rounded[node.rows, feature] <= threshold
        branches = data.leaf(node.rows[below]), data.leaf(node.rows[~below])
        node.split = feature, threshold, *branches
        offers += [(*data.best_split(branch.rows), branch) for branch in branches]
    return _pruned(root)


def _pruned(node: Node) -> Node:
    """Without the splits whose two sides advise the same."""
    if node.split:
        below, above = map(_pruned, node.split[2:])
        if not (below.split or above.split) and below.advice == above.advice:
            return below
        node.split = *node.split[:2], below, above
    return node


class _Examples:
    def __init__(self, features: Floats, actions: Floats, outputs: list[Output], levels: list[int]):
        self._features = features
        self._actions = actions
        self._outputs = outputs
        self._levels = levels
        # Splits fall between rounded values, so that a threshold has only the digits that count.
        unit = 10 ** np.ceil(np.log10(_STEPS / features.std(0).clip(1e-9))).clip(0)
        self.rounded = np.ceil(features * unit) / unit
        # For each output, [N, ways, columns] what a leaf would hold constant.
        self._targets = [
            np.c_[action, action[:, None] + features[:, levels]][..., None] / (action.std() or 1)
            if output.is_ordered
            else 1.0 * (action[:, None] == np.unique(action))[:, None]
            for action, output in zip(actions.T, outputs, strict=True)
        ]

    def errors(self, rows: Integers) -> Floats:
        """[N] the squared error of the best leaf for the first row, the first two, and so on."""
        count, total = np.arange(1, len(rows) + 1)[:, None, None], np.zeros(len(rows))
        for target in self._targets:
            values = target[rows] - target[rows[0]]
            total += ((values**2).cumsum(0) - values.cumsum(0) ** 2 / count).sum(-1).min(-1)
        return total

    def best_split(self, rows: Integers) -> tuple[float, int, float]:
        """The error that it removes, its feature and its threshold."""
        best, fewest = (0.0, 0, 0.0), _FEWEST * len(self._features)
        sizes = np.arange(1, len(rows))
        for feature, column in enumerate(self.rounded[rows].T):
            order = column.argsort()
            values = column[order]
            first = self.errors(rows[order])
            last = self.errors(rows[order[::-1]])
            saving = first[-1] - first[:-1] - last[-2::-1]
            saving *= (np.diff(values) > 0) & (sizes >= fewest) & (sizes[::-1] >= fewest)
            if saving.size and saving.max() > best[0] * (1 + 1e-9):
                cut = int(saving.argmax())
                best = float(saving[cut]), feature, _between(values[cut], values[cut + 1])
        return best

    def leaf(self, rows: Integers) -> Node:
        advice = []
        for action, output, target in zip(
            self._actions[rows].T, self._outputs, self._targets, strict=True
        ):
            errors = target[rows].var(0).sum(-1)
            way = int(errors.argmin()) if errors[0] > _PLAINER * errors.min() + 1e-12 else 0
            less = self._levels[way - 1] if way else None
            values = action + (0 if less is None else self._features[rows, less])
            if not output.is_ordered:
                kinds, counts = np.unique(values, return_counts=True)
                advice.append(Advice(float(kinds[counts.argmax()])))
            elif output.is_whole and not (values % 1).any():
                advice.append(Advice(float(np.rint(values.mean())), less))
            else:
                advice.append(Advice(float(f"{values.mean():.4g}"), less))
        return Node(advice, rows)


def _between(low: float, high: float) -> float:
    """The roundest threshold that keeps `low` at or below it, and `high` above."""
    candidates = (round((low + high) / 2 - 1e-9 * (high - low), digits) for digits in range(12))
    return float(next((x for x in candidates if low <= x < high), low))
