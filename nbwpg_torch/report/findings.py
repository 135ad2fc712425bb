"""All that a report shows, as plain data."""

from typing import Any, NamedTuple

from nbwpg_torch.report.decisions import Decisions

DISCOUNTS = (0.9, 0.99, 0.999)
Values = dict[str, Any]  # the gain and the bias
Curves = dict[str, list[tuple[int, float]]]  # the steps and the values of each TensorBoard tag


class Findings(NamedTuple):
    name: str
    is_cost: bool
    summary: dict[str, Any]  # as in summary.json, with None for whatever is not known
    curves: Curves
    decisions: Decisions | None
    discounted: dict[float, Values]  # of each discount's optimal policy, where a model is known
    settings: dict[str, Any]
    differences: tuple[Decisions, float] | None  # where and how often the user's rule differs
    explanation: dict[str, Any] | None  # the short rule that `nbwpg explain` found
    rule: str | None  # the name of the user's rule, if that is what the run returns
