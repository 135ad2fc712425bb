"""Which of a rule's numbers a round of the search moves, and what it is judged by.

All the numbers lie end to end in one point of the unit cube: one for a shared keyword, and one for
each row of any other. A scope shows a part of that point as B searches in D dimensions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.limits import Limit, usage_of
from nbwpg_torch.envs.measures import ROW_REWARDS, Measures
from nbwpg_torch.improve.search.ranges import Range
from nbwpg_torch.mdp.model import Flags, Floats, Integers


class Scope(NamedTuple):
    keywords: list[Range]  # [D]
    slots: Integers  # [Z] where each number stands among the B * D, or -1 if it stays as it is
    weights: Floats  # [1 + M, B, 1 + K] from the reward and the measures to the outcomes
    allowance: Floats  # [B, 1 + K]
    pooled: Flags  # [K] the limits that bound the sum over the searches

    @property
    def grain(self) -> Floats:
        return np.array([each.grain for each in self.keywords])

    def part_of(self, point: Floats) -> Floats:
        """[B, D]. Numbers that share a slot give their mean."""
        slots, point = self.slots[self.slots >= 0], point[self.slots >= 0]
        return (np.bincount(slots, point) / np.bincount(slots)).reshape(-1, len(self.keywords))

    def put(self, part: Floats, point: Floats) -> Floats:
        """[Z] `point`, with `part` [B, D] in its slots."""
        return np.where(self.slots >= 0, part.ravel()[self.slots], point)

    def outcomes(self, scores: Floats) -> Floats:
        """[..., B, 1 + K] the reward and the excess over each limit, from [..., 1 + M]."""
        return np.tensordot(scores, self.weights, 1) - self.allowance


class Scopes:
    def __init__(
        self, ranges: Sequence[Range], rows: int, measures: Measures, limits: Sequence[Limit]
    ) -> None:
        self.ranges, self._rows, self._measures, self.limits = ranges, rows, measures, limits
        self._sizes = [rows if each.each else 1 for each in ranges]
        self._owner = np.repeat(np.arange(len(ranges)), self._sizes)  # [Z] each number's range
        self._has_row = np.repeat([each.each for each in ranges], self._sizes)
        self._bounds = [x for limit in limits for x in limit.by_row(measures)]

    def values(self, point: Floats) -> dict[str, Any]:
        """By keyword, as plain numbers and lists."""
        parts = zip(self.ranges, np.split(point, np.cumsum(self._sizes)), strict=False)
        return {x.name: x.value(part if x.each else part[0]) for x, part in parts}

    def own(self, defaults: Any) -> dict[str, Any]:
        """The rule's own values of these keywords, in the same form."""
        held = (x.name for x in self.ranges if x.name in defaults)
        return {name: np.asarray(defaults[name]).tolist() for name in held}

    def point(self, values: Any) -> Floats | None:
        """Of `values` by keyword, if they are all there and within their ranges."""
        try:
            places = [each.place(values[each.name]) for each in self.ranges]
            point = np.concatenate(list(map(np.broadcast_to, places, self._sizes)))
        except (KeyError, TypeError, ValueError):
            return None
        return point if (abs(point - 0.5) <= 0.5).all() else None

    def tied(self, with_rows: bool = True) -> Scope:
        """One number for each keyword. Rows that will later part are held only to their totals."""
        moves = np.array([with_rows or not each.each for each in self.ranges])
        slots = np.where(moves, moves.cumsum() - 1, -1)[self._owner]
        keywords = [each for each, flag in zip(self.ranges, moves, strict=True) if flag]
        # A bound on each row's own amount says nothing of their total.
        totals = [x for x in self.limits if not x.each or x.per in self._measures.arrays]
        return self._single(keywords, slots, totals if self._has_row.any() else self._bounds)

    def whole(self) -> Scope:
        """Every number, in one search."""
        keywords = [self.ranges[k] for k in self._owner.tolist()]
        return self._single(keywords, np.arange(len(keywords)), self._bounds)

    def by_row(self) -> Scope | None:
        """A search for each row, if the reward and all that is bounded come by row."""
        rows, measures, limits = self._rows, self._measures, self.limits
        if any(
            measures.arrays.get(key) != rows for key in (ROW_REWARDS, *(x.measure for x in limits))
        ):
            return None
        keywords = [each for each in self.ranges if each.each]
        slots = np.full(len(self._owner), -1)
        slots[self._has_row] = np.arange(rows * len(keywords)).reshape(rows, -1).T.ravel()
        weights = np.zeros((1 + len(measures.columns), rows, 1 + len(limits)))
        weights[1:][measures.rows_of(ROW_REWARDS), :, 0] = np.eye(rows)
        allowance = np.zeros(weights.shape[1:])
        for k, limit in enumerate(limits, 1):
            usage, allowed = usage_of(limit._replace(each=True).by_row(measures), measures.columns)
            if not limit.each:  # the rows then share whatever is not their own
                total, bound = usage_of([limit], measures.columns)
                usage[: len(measures.keys)] = total[: len(measures.keys)] / rows
                usage[[measures.keys.index(key) for key in measures.arrays]], allowed = (
                    0,
                    bound / rows,
                )
            weights[1:, :, k], allowance[:, k] = usage, allowed
        return Scope(
            keywords, slots, weights, allowance, np.array([not x.each for x in limits], bool)
        )

    def _single(self, keywords: list[Range], slots: Integers, limits: Sequence[Limit]) -> Scope:
        usage, allowance = usage_of(limits, self._measures.columns)
        weights = np.pad(usage, ((1, 0), (1, 0)))
        weights[0, 0] = 1.0
        outcomes = weights[:, None], np.append(0.0, allowance)[None]
        return Scope(keywords, slots, *outcomes, np.zeros(len(limits), bool))
