"""The simple rules that are in common use on the built-in operations problems."""

from collections.abc import Callable
from functools import partial
from typing import Any

from nbwpg_torch.errors import InputError
from nbwpg_torch.problems.operations import CrissCross, DualSourcing, LostSales, Operations


def _base_stock(problem: LostSales, level: int, state: Any) -> int:
    """Order up to `level`, counting the stock and all that is on its way."""
    return min(max(level - sum(state.tolist()), 0), problem.most_order)


def _dual_index(problem: DualSourcing, slow: int, instant: int, state: Any) -> list[int]:
    """Order at once up to the level `instant`, and then slowly up to `slow` in all."""
    stock, *on_their_way = state.tolist()
    now = min(max(instant - stock, 0), 5)
    return [min(max(slow - stock - now - sum(on_their_way), 0), 5), now]


def _priority(problem: CrissCross, job_class: int, state: Any) -> int:
    if job_class not in (1, 3):
        raise InputError("The first server can give priority to class 1 or to class 3.")
    return int(job_class == 3)


RULES: dict[type[Operations], tuple[str, Callable[..., Any]]] = {
    LostSales: ("base-stock:LEVEL", _base_stock),
    DualSourcing: ("dual-index:SLOW,INSTANT", _dual_index),
    CrissCross: ("priority:CLASS", _priority),
}


def built_in_rule(problem: Operations, text: str) -> Callable[[Any], Any] | None:
    """The rule that a text such as base-stock:16 names, or None if it names none."""
    form, rule = RULES[type(problem)]
    name, _, numbers = text.partition(":")
    if name != form.partition(":")[0]:
        return None
    levels = numbers.split(",")
    if len(levels) != form.count(",") + 1 or not all(
        x.removeprefix("-").isdecimal() for x in levels
    ):
        raise InputError(f"Write the rule as {form}, with whole numbers, and not as {text}.")
    return partial(rule, problem, *map(int, levels))
