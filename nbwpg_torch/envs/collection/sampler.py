"""What every source of steps offers: the collectors, and the compiled simulator of a model."""

from abc import ABC, abstractmethod
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nbwpg_torch.envs.collection.endings import Episodes
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.policies.policy import Policy
from nbwpg_torch.stateful import Stateful

NEVER = np.array([2**62])  # a horizon that leaves every ending to the environment


class Sampler(Stateful, ABC):
    """Plays B independent runs. A rollout may carry on from one call to the next."""

    available: NDArray[Any]  # [B, S, A] on a finite problem: the actions known to be on offer
    owners: Any = None  # [T] the copy that took each step of the last batch
    age: Integers  # [L] the steps since each copy's rollout began
    starts: Any = None  # the latest first observations
    copies = 1  # L, the number of environments that step at once
    group_size = largest_group = 1  # the copies that now share each seed, and the most that can
    was_cut = True  # whether the horizon ends rollouts, so that a longer one would change anything
    takes_tables = True  # if so, it plays a policy's `chances`, and gives `Transitions`

    def __init__(self) -> None:
        self.episodes = Episodes()  # since `added_to` last took them
        self.returns: deque[float] = deque(maxlen=100_000)  # of episodes, until someone takes them

    @abstractmethod
    def collect(self, policy: Policy, steps: int, horizon: Integers) -> Any:
        """Take at most `steps` steps in each run, restarting after `horizon` steps of a rollout.

        With tables, `horizon` is [B], or [B, S] to depend on the state that the rollout is in.
        Otherwise it is [L], or [1] for all the copies.
        """

    @abstractmethod
    def restart(self) -> None:
        """Begin new rollouts, with new random numbers."""

    def share_seeds(self, group_size: int) -> None:
        """Give each seed to that many copies from now on. A change restarts them."""

    def next_table(self) -> None:
        """Move each copy on to the next of a policy's K tables, as a new rollout would."""

    def added_to(self, traits: Traits) -> Traits:
        """`traits`, with what the steps have shown since the last call."""
        return traits

    def close(self) -> None:
        """Release the environments."""
