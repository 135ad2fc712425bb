"""A table for observations that are vectors, for as long as they keep repeating.

Only a table values every action of a state with a standard error, which is what a test for ties
needs. It also uses every past step. The policy sees the numbers either way.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Critic, Evaluation, Levels, Request, Sampling
from nbwpg_torch.actor_critic.critics.network.critic import NetworkCritic
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.actor_critic.critics.table.critic import TableCritic
from nbwpg_torch.envs.collection.experience import Steps, as_transitions
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.policies.networks.actor import Choices, Parameters
from nbwpg_torch.policies.policy import TablePolicy, Visited


class ObservationTable(TableCritic):
    """A table with one state for each distinct observation."""

    saved = (*TableCritic.saved, "observations", "available")
    regime = Regime.OBSERVATION_TABLE

    def __init__(self, observation_size: int, actions: int, widening: float, timed: bool) -> None:
        super().__init__(np.ones((1, 0, actions), bool), widening, timed)
        self.observations = np.zeros((0, observation_size))
        self.index: dict[bytes, int] = {}

    def find(self, observations: Floats) -> Integers:
        """[N] the state of each observation, or -1 for one that has none."""
        return _find(self.index, observations)

    def request(self, parameters: Parameters, sampling: Sampling) -> Request:
        known, lengths, _ = super().request(parameters, sampling)
        # A new observation gets the last row, which is uniform.
        tables = np.pad(known.chances(), ((0, 0), (0, 0), (0, 1), (0, 0)), constant_values=1.0)  # type: ignore[arg-type]
        return Request(TablePolicy(tables, partial(_find, self.index)), lengths.max(-1))

    def visited(self, parameters: Parameters) -> Visited | None:
        visited = super().visited(parameters) if self.index else None
        return visited and visited._replace(observation=self.observations)

    def admit(self, steps: Steps, most: int) -> bool:
        """Make states of new observations. False if they do not all fit."""
        seen = np.concatenate(
            [steps.observation, steps.next_observation[~steps.follows & ~steps.absorbed]]
        )
        new = [key for key in dict.fromkeys(_keys(seen)) if key not in self.index]
        room = max(most - len(self.index), 0)
        self.index |= {key: len(self.index) + n for n, key in enumerate(new[:room])}
        self.observations = np.frombuffer(bytearray().join(self.index)).reshape(-1, seen.shape[1])
        self.grow(len(self.index))
        return len(new) <= room

    def count(self, steps: Steps) -> bool:
        """Learn from the steps between known states. False if a state's mask has changed."""
        state = self.find(steps.observation)
        following = np.roll(state, -1)
        following[~steps.follows] = self.find(steps.next_observation[~steps.follows])
        steps = steps._replace(observation=state, next_observation=following)
        steps = steps.take((state >= 0) & ((following >= 0) | steps.absorbed))
        rows, actions = np.nonzero(~steps.available)
        self.available[0, steps.observation[rows], actions] = False
        steady = bool((self.available[0, steps.observation] == steps.available).all())
        self.available[0, ~self.available[0].any(-1)] = True
        if len(steps.reward):
            self.learn(as_transitions(steps, len(self.index)))
        return steady

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.grow(len(state["observations"]))
        super().load_state_dict(state)
        self.index = {key: index for index, key in enumerate(_keys(self.observations))}

    def _scored(self, parameters: Parameters) -> tuple[Choices, Tensor]:
        choices = Choices(torch.tensor(self.available), torch.tensor(self.observations))
        with torch.no_grad():
            return choices, parameters.actor.log_probs(parameters.theta, choices)


class TableOrNetwork(Critic):
    """The table while there are at most `most` observations, and otherwise the network."""

    saved = ("network", "counting", "steps")

    def __init__(
        self,
        table: ObservationTable,
        network: NetworkCritic,
        most: int,
        budget: int,
        insist: bool,
    ) -> None:
        """With `insist`, too many observations are an error."""
        self.table, self.network = table, network
        self._most, self._budget, self._insist = most, budget, insist
        self.counting, self.steps = most > 0, 0

    @property
    def _in_use(self) -> Critic:
        return self.table if self.counting else self.network

    @property
    def has_table(self) -> bool:
        return self.counting

    @property
    def keeps_table(self) -> bool:
        return self.counting and (self._insist or self.steps >= tuning.TABLE_TRIAL * self._budget)

    def request(self, parameters: Parameters, sampling: Sampling) -> Request:
        if not self.counting:
            return self.network.request(parameters, sampling)
        if not self.steps:  # the first batch must suit either critic
            return self.network.request(parameters, sampling._replace(group_on_offer=1))
        return self.table.request(parameters, sampling)

    def learn(self, experience: Steps, sampling: Sampling) -> None:
        self._budget = sampling.budget
        if self.counting:
            on_trial = self._insist or not self.keeps_table
            fits = self.table.admit(experience, self._most * (1 if on_trial else tuning.HEADROOM))
            steady = (fits or not on_trial) and self.table.count(experience)
            self.counting = steady or not on_trial
        self.steps += len(experience.reward)
        if self._insist and not self.counting:
            raise InputError(
                f"--critic table needs at most {self._most:,} distinct observations, each with one "
                "action mask, and this environment has more. Leave it out."
            )
        if not self.counting:
            self.network.learn(experience, sampling)

    def evaluate(self, parameters: Parameters) -> Evaluation:
        return self._in_use.evaluate(parameters)

    def adapt(self, at: Any) -> None:
        self._in_use.adapt(at)

    def levels(self, parameters: Parameters) -> Levels:
        return self._in_use.levels(parameters)

    def charge(self, prices: Floats) -> None:
        self.prices = self.table.prices = self.network.prices = prices

    def surprises(self, at: Any) -> list[tuple[float, float]]:
        return self._in_use.surprises(at)

    def visited(self, parameters: Parameters) -> Visited | None:
        return self._in_use.visited(parameters)

    def untried(self) -> int:
        return self._in_use.untried()

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"table": self.table.state_dict() if self.counting else None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if self.counting:
            self.table.load_state_dict(state["table"])


def _find(index: dict[bytes, int], observations: Floats) -> Integers:
    return np.array([index.get(key, -1) for key in _keys(observations)])


def _keys(observations: Floats) -> list[bytes]:
    rows = np.ascontiguousarray(observations + 0.0)  # -0.0 is 0.0
    return rows.view(f"V{rows.shape[1] * 8}").ravel().tolist()
