"""The built-in models. Every state offers every action, though often as duplicates."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import MDP, Outcome
from nbwpg_torch.problems import horizons

Move = tuple[int, float, float]  # next state, probability, reward
Choice = tuple[list[Move], list[Move]]  # what actions 0 and 1 do in one state


@dataclass(frozen=True)
class BuiltIn:
    """A run solves a problem when its gain and bias are both within tolerance of the optimum."""

    name: str
    description: str
    build: Callable[..., MDP]
    gain_tolerance: float = 0.01
    bias_tolerance: float = 0.01


def _from_choices(*choices: Choice) -> MDP:
    return MDP.from_outcomes(
        (state, action, *move)
        for state, choice in enumerate(choices)
        for action, moves in enumerate(choice)
        for move in moves
    )


def _forced(next_state: int, reward: float) -> Choice:
    return [(next_state, 1, reward)], [(next_state, 1, reward)]


def _a1() -> MDP:
    return _from_choices(([(0, 0.5, 5), (1, 0.5, 5)], [(1, 1, 10)]), _forced(1, -1))


def _a2() -> MDP:
    return _from_choices(
        ([(1, 1, 1)], [(2, 1, 0)]),
        _forced(3, 1),
        _forced(3, 3),
        ([(4, 1, 3)], [(4, 1, 0)]),
        _forced(4, 0),
    )


def _a3() -> MDP:
    # The paper's text has every move cost 1, but its biases need the 2 for entering the goal.
    back: list[Move] = [(0, 0.9, -1), (3, 0.1, 2)]
    onward: list[Move] = [(3, 0.9, 2), (0, 0.1, -1)]
    return _from_choices(
        ([(1, 0.9, -1), (2, 0.1, -1)], [(2, 0.9, -1), (1, 0.1, -1)]),
        (back, onward),
        (onward, back),
        _forced(3, 0),
    )


def _b1() -> MDP:
    return _from_choices(([(1, 1, 1)], [(1, 1, 3)]), ([(0, 0.5, 1), (1, 0.5, 0)], [(1, 1, 4)]))


def _b2() -> MDP:
    def ride(fare: float, *towns: float) -> list[Move]:
        return [(2 + town, probability, fare) for town, probability in enumerate(towns)]

    return _from_choices(
        ([(1, 1, 5)], [(2, 1, 25)]),
        _forced(2, 50),
        (ride(8, 0.5, 0.25, 0.25), ride(2.75, 0.0625, 0.75, 0.1875)),
        (ride(16, 0.5, 0, 0.5), ride(15, 0.0625, 0.875, 0.0625)),
        (ride(7, 0.25, 0.25, 0.5), ride(4, 0.125, 0.75, 0.125)),
    )


def _b3() -> MDP:
    def link(ahead: int, reward: float) -> Choice:
        return [(ahead, 0.8, reward), (2, 0.2, 2)], [(ahead, 0.2, reward), (2, 0.8, 2)]

    return _from_choices(
        ([(1, 1, 5)], [(1, 1, 10)]),
        ([(2, 1, 8)], [(2, 1, 1)]),
        *(link(state + 1, 0) for state in range(2, 6)),
        link(6, 10),
    )


def queue(capacity: int = 20, pay_on_completion: bool = False) -> MDP:
    """Admission control for an M/M/1 queue (Haviv and Puterman 1998; Lewis and Puterman 2000).

    The state is 2 * jobs + arrived. A job pays 12, and costs 1 for each step that it is held.
    Rewards are multiplied by 10, the rate of events in Mahadevan (1996).
    """
    if not isinstance(capacity, int) or capacity < 1:
        raise InputError(f"a queue's capacity must be a whole number, at least 1, not {capacity!r}")

    def outcomes() -> Iterator[Outcome]:
        for state in range(2 * (capacity + 1)):
            jobs, arrived = divmod(state, 2)
            for admit in (0, 1):
                admitted = admit * arrived * (jobs < capacity)
                held = jobs + admitted
                paid = (0, held > 0) if pay_on_completion else (admitted, admitted)
                yield state, admit, 2 * held + 1, 0.5, 10 * (12 * paid[0] - held)
                yield state, admit, 2 * max(held - 1, 0), 0.5, 10 * (12 * paid[1] - held)

    return MDP.from_outcomes(outcomes(), actions=("reject", "admit"))


def _lure() -> MDP:
    stuck: list[Move] = [(0, 0.005, 0.95), (1, 0.995, 0.95)]
    return _from_choices(([(0, 1, 1)], [(1, 1, 7)]), (stuck, stuck))


def _printer_mail() -> MDP:
    def loop(first: int, last: int, reward: float) -> list[Choice]:
        return [*(_forced(state + 1, 0) for state in range(first, last)), _forced(0, reward)]

    return _from_choices(([(1, 1, 0)], [(5, 1, 0)]), *loop(1, 4, 5), *loop(5, 13, 20))


def _riverswim() -> MDP:
    def midstream(state: int) -> Choice:
        return [(state - 1, 1, 0)], [(state - 1, 0.05, 0), (state, 0.6, 0), (state + 1, 0.35, 0)]

    return _from_choices(
        ([(0, 1, 0.005)], [(0, 0.4, 0), (1, 0.6, 0)]),
        *map(midstream, range(1, 5)),
        ([(4, 1, 0)], [(4, 0.4, 1), (5, 0.6, 1)]),
    )


def _access_control() -> MDP:
    """Sutton and Barto, Example 10.2. The state is 4 * busy servers + the customer's class."""
    servers, release, pay = 10, 0.06, (1, 2, 4, 8)
    size = 4 * (servers + 1)

    def outcomes() -> Iterator[Outcome]:
        for state in range(size):
            busy, customer = divmod(state, 4)
            for accept in (0, 1):
                accepted = accept * (busy < servers)
                held = busy + accepted
                for next_state in range(4 * (held + 1)):
                    kept = next_state // 4
                    chance = math.comb(held, kept) * (1 - release) ** kept
                    chance *= release ** (held - kept)
                    yield state, accept, next_state, chance / 4, accepted * pay[customer]

    start = [0.25 * (state < 4) for state in range(size)]
    return MDP.from_outcomes(outcomes(), start, actions=("reject", "accept"))


PROBLEMS: dict[str, BuiltIn] = {
    problem.name: problem
    for problem in (
        BuiltIn("A1", "every policy has the same gain", _a1),
        BuiltIn("A2", "a decision two steps deep", _a2),
        BuiltIn("A3", "slow mixing and a narrow optimum", _a3),
        BuiltIn("B1", "the highest bias has a low gain", _b1),
        BuiltIn("B2", "a prefix to the taxicab problem", _b2),
        BuiltIn("B3", "a prefix to the chain problem", _b3),
        BuiltIn("queue", "admission control with a tie in gain", queue, 0.05, 0.5),
        BuiltIn(
            "queue-completion",
            "the same tie, broken the other way",
            partial(queue, pay_on_completion=True),
            0.05,
            0.5,
        ),
        BuiltIn("lure", "a quick reward that fools discounting", _lure, 0.002, 0.05),
        BuiltIn("printer-mail", "a periodic chain", _printer_mail, 0.01, 0.05),
        BuiltIn("riverswim", "a reward that takes exploration", _riverswim, 0.002, 0.05),
        BuiltIn("access-control", "many near-ties", _access_control, 0.01, math.inf),
        BuiltIn("just-in-time", "many ties in gain", horizons.just_in_time, 0.0075, 0.3),
        BuiltIn("build-out", "choices that are never undone", horizons.build_out, 0.025, 7.0),
    )
}
PAPER_PROBLEMS = ("A1", "A2", "A3", "B1", "B2", "B3")


def find(name: str) -> BuiltIn | None:
    """The built-in problem of that name, in any letter case."""
    return next((p for p in PROBLEMS.values() if p.name.lower() == name.lower()), None)
