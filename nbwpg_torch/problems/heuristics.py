"""The simple rules that are in common use on the built-in operations problems."""

import inspect
from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.problems.dynamics import Operations
from nbwpg_torch.problems.inventory import DualSourcing, Items, LostSales
from nbwpg_torch.problems.maintenance import Fleet
from nbwpg_torch.problems.queueing import CrissCross, NModel, Reentrant


def _base_stock(problem: LostSales, state: Any, *, level: int) -> int:
    """Order up to `level`, counting the stock and all that is on its way."""
    return min(max(level - sum(np.asarray(state).tolist()), 0), problem.most_order)


def _base_stocks(problem: Items, state: Any, *, level: int) -> Any:
    return (level - state.sum(1, float)).clip(0, problem.most_order).astype(int)


def _dual_index(problem: DualSourcing, state: Any, *, slow: int, instant: int) -> list[int]:
    """Order at once up to the level `instant`, and then slowly up to `slow` in all."""
    stock, *on_their_way = map(int, state)
    now = min(max(instant - stock, 0), 5)
    return [min(max(slow - stock - now - sum(on_their_way), 0), 5), now]


def _priority(problem: CrissCross, state: Any, *, job_class: int) -> int:
    if job_class not in (1, 3):
        raise InputError("The first server can give priority to class 1 or to class 3.")
    return int(job_class == 3)


def _threshold(problem: NModel, state: Any, *, jobs: int) -> int:
    """The second server helps class 1 while that has more than `jobs`."""
    return int(state[0] <= jobs)


def _fixed_priority(problem: Reentrant, state: Any) -> list[int]:
    """Odd stations rank their classes second, third, first, and even ones last to first."""
    queues, orders = state.reshape(-1, 3).tolist(), cycle([(1, 2, 0), (2, 1, 0)])
    return [
        next((kind for kind in order if jobs[kind]), 0)
        for jobs, order in zip(queues, orders, strict=False)
    ]


def _thresholds(problem: Fleet, state: Any, *, visit: int, even: int, odd: int) -> Any:
    """Visit once any wear reaches `visit`, and replace each part that has reached its own limit."""
    wear, kind = state.T
    return ((wear.max() >= visit) & np.where(kind, wear >= odd, wear >= even)).astype(np.int8)


RULES: dict[type[Operations], tuple[str, Callable[..., Any]]] = {
    LostSales: ("base-stock:LEVEL", _base_stock),
    DualSourcing: ("dual-index:SLOW,INSTANT", _dual_index),
    CrissCross: ("priority:CLASS", _priority),
    Items: ("base-stock:LEVEL", _base_stocks),
    Fleet: ("thresholds:VISIT,EVEN,ODD", _thresholds),
    NModel: ("threshold:JOBS", _threshold),
    Reentrant: ("priority", _fixed_priority),
}


def built_in_rule(problem: Operations, text: str) -> Callable[..., Any] | None:
    """The rule that a text such as base-stock:16 names, or None if it names none.

    With no numbers, its keywords are left open.
    """
    form, rule = RULES[type(problem)]
    name, _, numbers = text.partition(":")
    if name != form.partition(":")[0]:
        return None
    if text == name:
        return partial(rule, problem)
    keywords, levels = inspect.getfullargspec(rule).kwonlyargs, numbers.split(",")
    if len(levels) != len(keywords) or not all(x.removeprefix("-").isdecimal() for x in levels):
        kind = "whole" if keywords else "no"
        raise InputError(f"Write the rule as {form}, with {kind} numbers, and not as {text}.")
    return partial(rule, problem, **dict(zip(keywords, map(int, levels), strict=True)))
