"""Built-in models that the far future decides, or the way there.

Their states are tuples, so a network can read them as numbers.
"""

from collections.abc import Callable, Iterator

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.functions import from_function
from nbwpg_torch.mdp.model import MDP

State = tuple[int, ...]
Outcomes = Iterator[tuple[float, State, float]]  # each one's chance, next state and reward


def model(start: State, actions: int, outcomes: Callable[[State, int], Outcomes]) -> MDP:
    """With the same actions in every state."""
    return from_function(start, lambda state: range(actions), outcomes)


def just_in_time(shelf: int = 12, price: float = 4.0) -> MDP:
    """A shop buys at 2 and holds its stock for nothing. Demand is 0 to 3.

    All the policies that never run out tie in gain, and the one that buys last has the best bias.
    """
    _require_count("shelf", shelf)

    def outcomes(state: State, order: int) -> Outcomes:
        bought = min(order, shelf - state[0])
        for demand in range(4):
            sold = min(demand, state[0] + bought)
            yield 1 / 4, (state[0] + bought - sold,), price * sold - 2 * bought

    return model((0,), 6, outcomes)


def build_out(cost: float = 60.0, best: int = 6) -> MDP:
    """A plant adds lines that it can never sell, at a price that a market moves.

    It earns most with `best` lines, though the last of them needs hundreds of steps to pay back.
    """
    _require_count("best", best)

    def outcomes(state: State, wanted: int) -> Outcomes:
        (lines, market), built = state, wanted * (state[0] < max(9, best + 1))
        reward = 10 - (lines - best - 1 / 4) ** 2 / 10 - built * cost * (1 + market) / 2
        for later in range(3):
            yield 0.8 if later == market else 0.1, (lines + built, later), reward

    return model((0, 1), 2, outcomes)


def _require_count(name: str, value: int) -> None:
    if not isinstance(value, int) or not 1 <= value <= 1000:
        raise InputError(f"{name} must be a whole number from 1 to 1,000, not {value!r}.")
