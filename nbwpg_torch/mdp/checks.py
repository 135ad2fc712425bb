"""What makes an MDP valid. Every MDP passes through here, however it is built."""

from __future__ import annotations

import re
import reprlib
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.limits import check_limit, check_shape
from nbwpg_torch.mdp.names import Names

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

ROUNDING = 5e-4  # what writing one probability to three decimals can lose
MOST_ROUNDING = 5e-3  # in a whole sum, so that 0.99 is a mistake however many terms it has


class OutcomeError(InputError):
    """A fault in certain outcomes. `rows` are their positions, which a table turns into lines."""

    def __init__(self, message: str, rows: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.rows = list(rows)


def shown(text: str) -> str:
    """A user's text for a message: quoted, short, and with control characters spelled out."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def listed(items: Sequence[object], most: int = 8) -> str:
    """The first few items, for a message."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def real_array(values: Any, what: str) -> NDArray[Any]:
    """`values` as an array of real numbers, without a copy if it is one already."""
    if np.ma.is_masked(values):
        raise InputError(f"The {what} have masked entries. Fill them in.")
    try:
        array = np.asarray(values)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"The {what} must be numbers, in rows of equal length.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {what} must be real numbers, not {array.dtype.name}.")
    return array


def indices(values: Any, what: str, count: int | None = None) -> Integers:
    """`values` as whole numbers from 0 to count - 1."""
    array = real_array(values, f"{what} indices")
    end = 2**62 if count is None else count
    wrong = ~((array >= 0) & (array < end))
    if array.dtype.kind == "f":
        wrong |= array != np.floor(array)
    if wrong.any():
        span = "from 0" if count is None else f"from 0 to {count - 1}"
        raise InputError(f"The {what} index {array[wrong][0]:g} is not a whole number {span}.")
    return array.astype(np.int64)


def names(given: Iterable[object], what: str) -> tuple[str, ...]:
    """Distinct names that a text file can hold."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"The {what} names must be a list, not {reprlib.repr(given)}.")
    result = tuple(map(str, given))
    distinct = set(result)
    check_limit("characters in a name", max(map(len, result), default=0), "Shorten it.")
    if len(distinct) < len(result):
        repeated = Counter(result).most_common(1)[0][0]
        raise InputError(f"Two {what}s are named {shown(repeated)}. Rename one.")
    if "" in distinct or re.search("[\0\ud800-\udfff]", "".join(result)):
        raise InputError(f"One {what} name is empty, or holds a NUL or broken Unicode. Rename it.")
    return result


def named_start(start: Any, states: Sequence[str]) -> Floats:
    """[S] from a user's state, or a probability for each. By default, it is the first state."""
    if start is None or np.ndim(start):
        return start_distribution(0 if start is None else start, states)
    if (index := Names(states).find(start)) is None:
        known = listed([shown(state) for state in states])
        raise InputError(
            f"There is no state {shown(str(start))} to start in. The states are {known}."
        )
    return start_distribution(index, states)


def start_distribution(start: Any, states: Sequence[str]) -> Floats:
    """[S] from a state's index, or a probability for each state."""
    if isinstance(start, str):
        return named_start(start, states)
    given = real_array(start, "starts")
    if given.ndim == 0:
        return (np.arange(len(states)) == indices(given, "start", len(states))).astype(float)
    if given.shape != (len(states),):
        raise InputError(f"The start has shape {given.shape}, but there are {len(states)} states.")
    if (wrong := np.flatnonzero(~(given >= 0))).size:
        state = shown(states[wrong[0]])
        raise InputError(f"State {state} has start probability {given[wrong[0]]:g}. Use 0 to 1.")
    result, total, wrong = _renormalised(given.astype(float), np.zeros(len(states), np.int64))
    if wrong.size:
        raise InputError(f"The start probabilities sum to {total[0]:.10g}. They must sum to 1.")
    return result


def outcome_fault(
    states: Sequence[str], actions: Sequence[str], pair: Integers, rows: Any, problem: str
) -> OutcomeError:
    state, action = divmod(int(pair[rows[0]]), len(actions))
    return OutcomeError(
        f"State {shown(states[state])}, action {shown(actions[action])}: {problem}", rows
    )


def outcomes(states: Sequence[str], actions: Sequence[str], *columns: Any) -> list[Any]:
    """Pair, next state, probability, reward and duration or None, as `MDP` promises them."""
    check_shape(len(states), len(actions))
    arrays = [real_array(column, "outcomes") for column in columns[: 4 + (columns[4] is not None)]]
    pair, next_state, probability, reward, *timed = arrays
    if pair.ndim != 1 or any(array.shape != pair.shape for array in arrays):
        raise InputError("The outcomes' columns must be flat and of equal length.")
    if not states or not actions:
        raise InputError("The model is empty. It needs at least one state and one action.")
    check_limit("outcomes", len(pair))
    pair = indices(pair, "state-action", len(states) * len(actions))
    next_state = indices(next_state, "next state", len(states))
    probability, reward = probability.astype(float), reward.astype(float)

    duration = timed[0].astype(float) if timed else None
    fault = partial(outcome_fault, states, actions, pair)
    if (rows := np.flatnonzero(~(probability >= 0))[:1]).size:
        value = probability[rows[0]]
        kind = "negative" if value < 0 else "not a number"
        raise fault(rows, f"the probability {value:g} is {kind}. Use a number from 0 to 1.")
    if (rows := np.flatnonzero(~np.isfinite(reward))[:1]).size:
        raise fault(rows, f"the reward {reward[rows[0]]:g} is not finite. Use a finite number.")
    offered, group = groups(pair)
    probability, total, wrong = _renormalised(probability, group)
    if wrong.size:
        advice = {
            0.0: "To withhold an action, omit its rows, or in arrays give it the reward -inf.",
            100.0: "Write percentages with their sign, as 70%.",
        }.get(round(float(total[wrong[0]]), 6), "Correct them; fractions such as 1/3 are exact.")
        problem = f"the probabilities sum to {total[wrong[0]]:.10g}, not 1. {advice}"
        raise fault(np.flatnonzero(group == wrong[0]), problem)
    if (idle := np.flatnonzero(np.bincount(offered // len(actions), None, len(states)) == 0)).size:
        raise OutcomeError(
            f"State {shown(states[idle[0]])} has no action. Give it one; "
            "a final state needs an action that leads back to it with probability 1.",
            np.flatnonzero(next_state == idle[0]),
        )
    if duration is not None:
        if (rows := np.flatnonzero(~(np.isfinite(duration) & (duration >= 0)))[:1]).size:
            raise fault(rows, f"the duration is {duration[rows[0]]:g}. Use a time of 0 or more.")
        if (instant := np.flatnonzero(np.bincount(group, probability * duration) == 0)).size:
            problem = "every duration is 0. An action must take some time, however little."
            raise fault(np.flatnonzero(group == instant[0]), problem)
    kept: Any = slice(None)
    if not probability.all() or (pair[1:] < pair[:-1]).any():
        kept = np.flatnonzero(probability > 0)
        kept = kept[np.argsort(pair[kept], kind="stable")]
    checked = pair, next_state, probability, reward, duration
    return [None if column is None else column[kept] for column in checked]


def groups(pair: Integers) -> tuple[Integers, Integers]:
    """The pairs that have outcomes, and each outcome's place among them."""
    offered = np.bincount(pair) > 0
    return np.flatnonzero(offered), (offered.cumsum() - 1)[pair]


def _renormalised(probability: Floats, group: Integers) -> tuple[Floats, Floats, NDArray[np.intp]]:
    """The scaled probabilities, each group's sum, and the groups that rounding cannot explain."""
    total = np.bincount(group, probability)
    error = np.abs(total - 1)
    slack = np.bincount(group, np.minimum(probability, ROUNDING))
    wrong = error > np.minimum(slack, MOST_ROUNDING) + 1e-9
    # Sums that are 1 to machine precision stay untouched, so checking twice changes no bit.
    exact = error <= 2 * np.finfo(float).eps * np.bincount(group, probability > 0)
    scale = np.where(exact | wrong, 1.0, total)
    return probability / scale[group], total.astype(float), np.flatnonzero(wrong)
