"""All that a learner may know of its environment: its steps, and how to ask for more."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.envs.collection.endings import Episodes
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.stateful import Stateful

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
    luck: Integers  # equal in the steps that twins took together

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


class Sampler(Stateful, ABC):
    """Plays B independent runs. A rollout may carry on from one call to the next."""

    available: NDArray[Any]  # [B, S, A] on a finite problem: the actions known to be on offer
    owners: Integers  # [T] the copy that took each step of the last batch
    copies = 1  # the number of environments that step at once
    was_cut = True  # whether the horizon ends rollouts, so that a longer one would change anything

    def __init__(self) -> None:
        self.episodes = Episodes()

    @abstractmethod
    def collect(self, behaviour: Any, steps: int, horizon: Integers) -> Any:
        """Take at most `steps` steps in each run, restarting after `horizon` steps of a rollout.

        On a finite problem, `behaviour` is [B, K, S, A]: K policies that take rollouts in turn.
        `horizon` is then [B], or [B, S] to depend on the state that the rollout is in.
        """

    @abstractmethod
    def restart(self) -> None:
        """Begin new rollouts, with new luck."""

    def close(self) -> None:
        """Release the environments."""
