"""The model that an environment publishes as `unwrapped.P`. No learner ever sees it."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers

from nbwpg_torch.envs.interface import Conventions
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.enumeration import Enumeration
from nbwpg_torch.errors import blaming
from nbwpg_torch.mdp.model import MDP, Floats, Outcome

TERMINAL = "(terminated)"
_START_SAMPLES = 10_000
# Any other wrapper may change rewards, observations or dynamics, and then P is not the truth.
_HARMLESS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)


def read_model(env: gymnasium.Env, spaces: Spaces, conventions: Conventions) -> MDP | None:
    """The model, with one last state that absorbs termination; None if `env` publishes none."""
    if (
        conventions.on_terminal == "truncate"
        or conventions.on_truncation == "end"
        or conventions.duration_key
    ):
        return None  # P knows nothing of time limits, of what follows an end, or of durations
    layer, restart = env, conventions.on_terminal == "restart"
    while isinstance(layer, _HARMLESS):
        layer = layer.env
    table = getattr(layer, "P", None)
    states, actions = spaces.states, spaces.actions.choices
    if isinstance(layer, gymnasium.Wrapper) or not (states and spaces.pairs and _is_table(table)):
        return None
    with blaming("env.unwrapped.P is not a table of (probability, next state, reward, done)"):
        start = _start(env, states)
        end = states.size
        ending = [(s, start[s]) for s in start.nonzero()[0].tolist()] if restart else [(end, 1.0)]
        outcomes: list[Outcome] = []
        for state, row in _items(table):
            for action, moves in _items(row):
                pair = states.index(state), actions.index(action)
                for chance, following, reward, done in moves:
                    targets = ending if done else [(states.index(following), 1.0)]
                    outcomes += [(*pair, s, chance * share, reward) for s, share in targets]
    # A state without rows, such as a wall or a goal, is never acted in.
    idle = set(range(end + 1)) - {outcome[0] for outcome in outcomes}
    outcomes += [(state, 0, end, 1.0, 0.0) for state in sorted(idle)]
    names = (*states.names(), TERMINAL)
    return MDP.from_outcomes(outcomes, np.append(start, 0.0), names, actions.names())


def _items(rows: Any) -> Any:
    return rows.items() if isinstance(rows, dict) else enumerate(rows)


def _is_table(table: Any) -> bool:
    """Tell the toy-text layout from another attribute that happens to be called P."""
    for _ in range(3):
        if not isinstance(table, dict | list | tuple):
            return False
        table = next(
            (part for _, part in _items(table) if isinstance(part, dict | list | tuple) and part),
            None,
        )
    return table is not None and len(table) == 4


def _start(env: gymnasium.Env, states: Enumeration) -> Floats:
    published = getattr(env.unwrapped, "initial_state_distrib", None)
    if np.shape(published) == (states.size,):  # type: ignore[arg-type]
        return np.asarray(published, dtype=float)
    env.reset(seed=0)
    starts = [states.index(env.reset()[0]) for _ in range(_START_SAMPLES)]
    return np.bincount(starts, minlength=states.size) / _START_SAMPLES
