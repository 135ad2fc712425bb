"""All that a learner may know of its environment: its steps."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.mdp.model import Flags, Floats, Integers

GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in step with no period of a chain
_STRETCH = 32
COLUMN_TYPES = (np.int32, np.int32, np.float64, np.int32, np.int32, np.float64)


class Transitions(NamedTuple):
    """[B, T] steps of B runs on a finite problem. Next state S means termination."""

    state: NDArray[Any]
    action: NDArray[Any]
    reward: NDArray[Any]
    next_state: NDArray[Any]
    age: NDArray[Any]  # steps since the rollout began
    duration: NDArray[Any]
    measures: NDArray[Any] = np.zeros((1, 0, 0))  # [1, T, M], if there are any

    @classmethod
    def from_columns(cls, columns: Iterable[Any], *measures: Floats) -> "Transitions":
        typed: Any = map(np.ascontiguousarray, columns, COLUMN_TYPES)
        return cls(*typed, *measures)


class Steps(NamedTuple):
    """[N, ...] steps of one run on several copies of an environment, copy after copy."""

    observation: NDArray[Any]
    available: Flags
    action: NDArray[Any]  # [N, ...] as the policy drew it
    log_prob: Floats  # under the policy that acted
    reward: Floats
    duration: Floats
    next_observation: NDArray[Any]
    age: Integers  # steps since the rollout began
    absorbed: Flags  # nothing follows, and the next observation has no meaning
    cut: Flags  # the rollout ends here, though the task goes on
    follows: Flags  # the next row is the next step of this rollout
    measures: Floats  # [N, M]
    group: Integers  # equal in the steps that drew the same random numbers, in different copies

    def take(self, rows: Any) -> "Steps":
        return Steps(*(column[rows] for column in self))

    def last(self, count: int) -> "Steps":
        return self.take(slice(-count, None))

    def thinned(self, count: int) -> "Steps":
        """At most that many, in short stretches that are spread over all the steps."""
        if (total := len(self.age)) <= count:
            return self
        stretches = np.arange(-(-total // _STRETCH))
        chosen = np.sort((stretches * GOLDEN % 1).argsort()[: max(count // _STRETCH, 1)])
        rows = (_STRETCH * chosen[:, None] + np.arange(_STRETCH)).ravel()
        kept = self.take(rows := rows[rows < total])
        return kept._replace(follows=kept.follows & (np.diff(rows, append=-1) == 1))

    @classmethod
    def joined(cls, *batches: "Steps") -> "Steps":
        return cls(*map(np.concatenate, zip(*batches, strict=True)))


def as_transitions(batch: Steps, states: int) -> Transitions:
    """Convert steps whose observations are indices below `states`."""
    following = np.where(batch.absorbed, states, batch.next_observation)
    columns = batch.observation, batch.action[:, 0], batch.reward, following, batch.age
    return Transitions.from_columns(
        (x[None] for x in (*columns, batch.duration)), batch.measures[None]
    )


def causes_and_effects(batch: Steps | Transitions) -> tuple[Floats, Floats]:
    """[N, ...] each step's observation and action, and its next observation and reward."""
    if isinstance(batch, Transitions):
        return np.c_[batch.state[0], batch.action[0]], np.c_[batch.next_state[0], batch.reward[0]]
    following = np.where(batch.absorbed, batch.observation.T, batch.next_observation.T).T
    return np.c_[batch.observation, batch.action], np.c_[following, batch.reward]


def unexplained(causes: Any, effects: Floats) -> Floats:
    """What a rough fit leaves of `effects`: by a table if the causes repeat, or else by a curve."""
    _, kind, counts = np.unique(causes, axis=0, return_inverse=True, return_counts=True)
    if len(counts) <= len(causes) / 2 or causes.dtype.kind == "i":
        means = np.zeros((len(counts), effects.shape[1]))
        np.add.at(means, kind, effects / counts[kind, None])
        residual = effects - means[kind]
    elif len(causes) >= 16 * causes.shape[1]:
        basis = np.c_[np.ones(len(causes)), causes, causes.clip(-1, 1), abs(causes), causes**2]
        residual = effects - basis @ np.linalg.lstsq(basis, effects)[0]
    else:  # there are too few steps to tell
        return np.zeros_like(effects)
    return residual * (residual.var(0) > 0.02 * effects.var(0) + 1e-20)
