"""The exact model of an operations problem: the states that can be reached from its start."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete, flatdim

from nbwpg_torch.errors import InputError, progress
from nbwpg_torch.mdp.components import place_values
from nbwpg_torch.mdp.functions import MOST_STATES
from nbwpg_torch.mdp.limits import LIMITS
from nbwpg_torch.mdp.model import MDP, Integers
from nbwpg_torch.problems.operations import Operations

Policy = Callable[[Integers], Integers]  # [N, D] states -> [N, axes] actions
_MOVES = 100_000  # at a time


def model_of(problem: Operations, policy: Policy | None = None, most: int = MOST_STATES) -> MDP:
    """With every action worth trying, or else only the one that `policy` takes."""
    if problem.no_model:
        raise InputError(
            f"This simulator has no exact model. {problem.no_model}. `nbwpg train` needs no model."
        )
    space, choices = problem.spaces
    assert isinstance(space, MultiDiscrete)
    if math.prod(space.nvec.tolist()) >= 2**63:
        raise _too_large(most)
    shape: Any = np.ravel(
        choices.nvec if isinstance(choices, MultiDiscrete) else flatdim(choices)
    ).tolist()
    actions = np.indices(shape).reshape(len(shape), -1).T
    worth = place_values(space.nvec.tolist())  # a state's code is its components as one number
    start = -space.start @ worth

    def decoded(codes: Integers) -> Integers:
        return codes[:, None] // worth % space.nvec + space.start

    def expand(codes: Integers) -> tuple[Any, ...]:
        states, chances = decoded(codes), problem.chances
        if policy:
            row = np.arange(len(codes))
            action = np.ravel_multi_index(tuple(policy(states).T), shape)
        else:
            row, action = np.divmod(np.arange(len(codes) * len(actions)), len(actions))
            tried = problem.worth_trying(states[row], actions[action])
            row, action = row[tried], action[tried]
        event = np.tile(np.arange(len(chances)), len(row))
        before = states[row].repeat(len(chances), 0)
        following, cost = problem.move(before, actions[action].repeat(len(chances), 0), event)
        target = problem.bounded(before, following) @ worth + start
        # Successive events with one result, such as demands beyond the stock, become one outcome.
        first = np.flatnonzero((event == 0) | (np.diff(target, prepend=-1) != 0))
        chance, cost = (np.add.reduceat(chances[event] * x, first) for x in (1, cost))
        pair = first // len(chances)
        return codes[row][pair], action[pair], target[first], chance, -cost / chance

    known, waiting, parts, outcomes = {int(start)}, [int(start)], [], 0
    size = 1 + _MOVES // (len(problem.chances) * (1 if policy else len(actions)))
    while waiting:
        parts.append(expand(np.array(waiting[:size])))
        found = set(np.unique(parts[-1][2]).tolist()) - known
        known |= found
        waiting[:size] = []
        waiting += sorted(found)
        if len(known) > most or (outcomes := outcomes + len(parts[-1][0])) > LIMITS["outcomes"]:
            raise _too_large(most)
        progress(f"building the model: {len(known):,} states")
    source, action, target, chance, reward = map(np.concatenate, zip(*parts, strict=True))
    codes = np.array(sorted(known))
    pair = codes.searchsorted(source) * len(actions) + action
    names = _names(decoded(codes), True), _names(actions, len(shape) > 1)
    first = 1.0 * (codes == start)
    return MDP(*names, pair, codes.searchsorted(target), chance, reward, first, is_cost=True)


def _names(rows: Integers, tuples: bool) -> tuple[str, ...]:
    return tuple(map(str, zip(*rows.T.tolist(), strict=True) if tuples else rows[:, 0].tolist()))


def _too_large(most: int) -> InputError:
    return InputError(
        f"Its exact model would have over {most:,} states or {LIMITS['outcomes']:,} outcomes. "
        "Make it smaller with --env-kwargs, or use `nbwpg train`, which needs no model."
    )
