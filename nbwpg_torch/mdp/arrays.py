"""MDPs from the arrays of pymdptoolbox, QuantEcon and MDPtoolbox, dense or sparse."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp import checks
from nbwpg_torch.mdp.limits import check_limit, check_shape
from nbwpg_torch.mdp.model import MDP, Floats
from nbwpg_torch.mdp.time import jump_chain

Layout = Literal[
    "ass", "sas", "ssa"
]  # where the action's axis is; the next state follows the state
_SHAPES: dict[Layout, str] = {"ass": "(A,S,S)", "sas": "(S,A,S)", "ssa": "(S,S,A)"}


class _SparseStack:
    """A list of sparse matrices, kept as one matrix [I * J, K] that stands for [I, J, K]."""

    def __init__(self, matrices: Sequence[Any], what: str) -> None:
        matrices = [m if sparse.issparse(m) else checks.real_array(m, what) for m in matrices]
        shapes = sorted({matrix.shape for matrix in matrices})
        if len(shapes) > 1 or len(shapes[0]) != 2:
            raise InputError(f"The {what} must be matrices of one shape, not {shapes}.")
        self.shape = (len(matrices), *shapes[0])
        check_limit("states", self.shape[2])
        check_limit("state-action pairs", self.shape[0] * self.shape[1])
        check_limit("outcomes", sum(matrix.size for matrix in matrices))  # stored entries
        self.rows = sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")
        self.rows.sum_duplicates()
        checks.real_array(self.rows.data, what)

    def __getitem__(self, index: tuple[NDArray[Any], ...]) -> NDArray[Any]:
        i, j, k = index
        return self.rows[i * self.shape[1] + j, k] if len(k) else np.zeros(0)


_Array = NDArray[Any] | _SparseStack


def from_arrays(
    transitions: Any,
    rewards: Any,
    *,
    layout: Layout | None = None,
    start: int | str | Sequence[float] | Floats | None = None,
    states: Sequence[str] | None = None,
    actions: Sequence[str] | None = None,
    durations: Any = None,
    cost: bool = False,
    rates: bool = False,
    reward_rates: Any = None,
) -> MDP:
    """Build an MDP from transition probabilities and rewards.

    `transitions` is (A,S,S), (S,A,S), (S,S,A), or a list of A sparse (S,S) matrices. `layout` is
    needed only for a dense array with S == A. `rewards` is (S,A), (S,), or shaped like
    `transitions`; -inf marks an action that a state does not offer. `start` is an index, a name or
    a distribution.

    `durations` are the mean times of the steps. With `rates`, `transitions` holds the rates of a
    continuous-time model, which also pays `reward_rates` for each unit of time. Both are shaped as
    rewards are. With `cost`, every reward is a cost, and inf marks what is not offered.
    """
    if (durations if rates else reward_rates) is not None:
        raise InputError("durations go with probabilities, and reward_rates with rates=True.")
    p, r = _array(transitions, "transitions"), _array(rewards, "rewards")
    if isinstance(p, _SparseStack) and layout in (None, "ssa") and p.shape[1] == p.shape[2]:
        _, n_states, n_actions = settle_layout(p.shape, "ass")
        layout = layout or "ass"  # a list is by action, but dense rewards may still be (S,S,A)
    else:
        layout, n_states, n_actions = settle_layout(p.shape, layout)
    state_names = _names(states, n_states, "state")
    action_names = _names(actions, n_actions, "action")

    def next_state_last(values: _Array) -> _Array:
        actions_last = layout == "ssa" and values.shape == (n_states, n_states, n_actions)
        if actions_last and isinstance(values, np.ndarray):
            return np.moveaxis(values, 2, 0)
        return values

    def by_outcome(values: _Array, what: str) -> _Array:
        if (moved := next_state_last(values)).shape == p.shape:
            return moved
        table = _by_pair(values, given_shape, n_states, n_actions, what)
        return np.broadcast_to((table if layout == "sas" else table.T)[:, :, None], p.shape)

    given_shape, p = p.shape, next_state_last(p)
    r, sign = by_outcome(r, "rewards"), -1.0 if cost else 1.0
    if isinstance(r, _SparseStack):
        offered = ((r.rows == -sign * np.inf).sum(axis=1) < n_states).reshape(p.shape[:2])
    else:
        distinct = r[:, :, :1] if r.strides[2] == 0 else r
        offered = (distinct != -sign * np.inf).any(axis=2)

    i, j, next_state = index = _entries(p, offered)
    state, action = (i, j) if layout == "sas" else (j, i)
    pair = state.astype(np.int64) * n_actions + action
    chance, reward, duration = p[index], sign * r[index], None
    if durations is not None:
        duration = by_outcome(_array(durations, "durations"), "durations")[index]
    if rates:
        paid: Any = 0.0
        if reward_rates is not None:
            paid = sign * by_outcome(_array(reward_rates, "reward_rates"), "reward_rates")[index]
        chance = np.where(state == next_state, chance.clip(0), chance)  # a generator's diagonal
        chance, reward, duration = jump_chain(state_names, action_names, pair, chance, reward, paid)
    first = checks.named_start(start, state_names)
    return MDP(state_names, action_names, pair, next_state, chance, reward, first, duration, cost)


def settle_layout(shape: tuple[int, ...], layout: Layout | None) -> tuple[Layout, int, int]:
    """The layout, S and A of transitions with this shape."""
    if layout not in (None, *_SHAPES):
        raise InputError(f"The layout is 'ass', 'sas' or 'ssa', not {layout!r}.")
    fits: list[tuple[Layout, int, int]] = []
    if len(shape) == 3 and min(shape) > 0:
        for axis, name in enumerate(_SHAPES):
            n_states, n_next = shape[:axis] + shape[axis + 1 :]
            if n_states == n_next and layout in (None, name):
                fits.append((name, n_states, shape[axis]))
    if not fits:
        wanted = _SHAPES[layout] if layout else " or ".join(_SHAPES.values())
        raise InputError(f"The transitions have shape {shape}, which is not {wanted}.")
    if len(fits) > 1 and shape[2] > 1:
        raise InputError(
            f"The transitions have shape {shape}: with as many actions as states, that does not "
            "show which axis is which. Pass --layout ass for (A,S,S), as in pymdptoolbox, "
            "--layout sas for (S,A,S), as in QuantEcon, or --layout ssa for (S,S,A), as in MATLAB. "
            "In Python, pass layout='ass', 'sas' or 'ssa'."
        )
    check_shape(*fits[0][1:])
    return fits[0]


def _array(values: Any, what: str) -> _Array:
    if sparse.issparse(values):
        if what == "transitions":
            raise InputError("Give sparse transitions as a list of (S,S) matrices, one per action.")
        check_limit("state-action pairs", int(np.prod(values.shape, dtype=float)))
        values = values.toarray()  # (S,A) rewards, which an MDP holds densely anyway
    boxed = isinstance(values, np.ndarray) and values.dtype == object and values.ndim == 1
    if boxed or isinstance(values, list | tuple):
        values = list(values)  # pymdptoolbox also keeps its matrices in arrays of objects
        if any(map(sparse.issparse, values)):
            return _SparseStack(values, what)
    array = checks.real_array(values, what)
    check_limit("bytes of arrays", array.nbytes, "Use a list of sparse matrices.")
    return array


def _names(given: Sequence[str] | None, count: int, what: str) -> tuple[str, ...]:
    names = checks.names(range(count) if given is None else given, what)
    if len(names) != count:
        raise InputError(f"The arrays have {count} {what}s, but {len(names)} names are given.")
    return names


def _by_pair(
    r: _Array, full: tuple[int, ...], n_states: int, n_actions: int, what: str
) -> NDArray[Any]:
    """[S, A] values that do not depend on the next state."""
    if isinstance(r, np.ndarray):
        if r.shape == (n_states,):
            return np.broadcast_to(r[:, None], (n_states, n_actions))
        if r.shape == (n_states, n_actions):
            return r
        if r.shape == (n_actions, n_states):
            return r.T
    raise InputError(
        f"The {what} have shape {r.shape}. With {n_states} states and {n_actions} actions they "
        f"need {(n_states, n_actions)}, {(n_states,)} or {full}."
    )


def _entries(p: _Array, offered: NDArray[np.bool_]) -> tuple[NDArray[Any], ...]:
    """The indices of the nonzero probabilities in the offered rows."""
    if isinstance(p, _SparseStack):
        row, k = p.rows.nonzero()
        row, k = (axis[offered.ravel()[row]] for axis in (row, k))
    else:
        present = p != 0
        present &= offered[:, :, None]
        check_limit("outcomes", int(np.count_nonzero(present)))
        row, k = np.divmod(np.flatnonzero(present), p.shape[2])
    # An offered row of zeros keeps one entry, so that it is refused rather than dropped.
    empty = np.flatnonzero(offered.ravel() & (np.bincount(row, minlength=offered.size) == 0))
    row, k = np.append(row, empty), np.append(k, np.zeros_like(empty))
    return (*np.divmod(row, p.shape[1]), k)
