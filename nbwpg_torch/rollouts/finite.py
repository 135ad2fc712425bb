"""Experience from Gymnasium environments with finitely many states and actions."""

from bisect import bisect
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium
import numpy as np

from nbwpg_torch.errors import EnvironmentFault
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.rollouts.experience import GymSampler, Transitions
from nbwpg_torch.rollouts.spaces import Spaces


class FiniteSampler(GymSampler):
    """One run on one environment. It learns each state's action mask on arriving there."""

    saved = (*GymSampler.saved, "available", "finished")

    def __init__(
        self, make: Callable[[], gymnasium.Env], spaces: Spaces, seed: int, restart: bool
    ) -> None:
        super().__init__(make, spaces, seed, restart, copies=1)
        self.available = np.ones((1, spaces.observation_size, spaces.action_count), bool)
        self.finished = 0  # rollouts
        self._masks: dict[int, bytes] = {}

    def collect(self, behaviour: Floats, steps: int, horizon: Integers) -> Transitions:
        (player,), (policies,), end = self._players, behaviour, self._spaces.observation_size
        limits = np.broadcast_to(horizon[0], end).tolist()
        cumulative: dict[tuple[int, int], Sequence[float]] = {}
        rows = []
        for draw in self.random.random(steps).tolist():
            (state, mask), age = player.observation, player.age
            self._note(state, mask)
            key = self.finished % len(policies), state
            if key not in cumulative:
                cumulative[key] = ((policies[key] + 1e-300) * mask).cumsum().tolist()
            action = bisect(cumulative[key], draw * cumulative[key][-1])
            reward, following, absorbed = player.step(self._spaces.decode(action), limits[state])
            rows.append((state, action, reward, end if absorbed else following[0], age))
            self.finished += player.age == 0
        return Transitions.from_columns(np.array(rows).T[:, None])

    def _note(self, state: int, mask: Any) -> None:
        if state not in self._masks:
            self._masks[state], self.available[0, state] = mask.tobytes(), mask
        elif self._masks[state] != mask.tobytes():
            assert self._spaces.states
            raise EnvironmentFault(
                f"The action_mask of observation {self._spaces.states.value(state)} changed "
                "between visits. Put whatever decides the mask into the observation."
            )
