"""Experience from a fleet of environments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.rollouts.experience import GymSampler, Steps, Transitions
from nbwpg_torch.rollouts.finite import note_mask
from nbwpg_torch.rollouts.fleet import Fleet, Outcome
from nbwpg_torch.rollouts.rules import Rules
from nbwpg_torch.rollouts.spaces import Spaces

# observations [L, ...], available [L, A], a generator -> actions [L, axes], log probabilities [L]
Behaviour = Callable[[Any, Flags, np.random.Generator], tuple[Any, Floats]]
_STARTS = 256  # that are remembered


class FleetSampler(GymSampler):
    saved: tuple[str, ...] = ("random", "episodes", "ignores_seed", "starts", "age", "turn")

    def __init__(self, fleet: Fleet, spaces: Spaces, rules: Rules, seed: int) -> None:
        super().__init__(seed)
        self.fleet, self.copies, self._spaces, self._rules = fleet, fleet.size, spaces, rules
        self.restart()

    def restart(self) -> None:
        self.fleet.reset(np.ones(self.copies, bool), int(self.random.integers(2**31)))
        self.starts = self.fleet.observation[-_STARTS:]  # the latest first observations
        self.age = np.zeros(self.copies, np.int64)  # [L] steps since the rollout began
        self.turn = np.arange(self.copies)  # [L] it rises with each rollout
        self._length, self._return = np.zeros(self.copies, np.int64), np.zeros(self.copies)

    def collect(self, behaviour: Any, steps: int, horizon: Integers) -> Any:
        """`horizon` is [L], or [1] for all the copies."""
        rows, real = [], []
        while (count := self.copies - int(np.count_nonzero(self.fleet.waiting))) <= steps:
            steps -= count
            real.append(~self.fleet.waiting)
            rows.append(self.step(behaviour, horizon))
        table = Steps._make(np.stack(column, axis=1) for column in zip(*rows, strict=True))
        follows = ~(table.absorbed | table.cut) & np.roll(real, -1, axis=0).T  # [L, T]
        follows[:, -1] = False
        table, kept = table._replace(follows=follows), np.transpose(real).ravel()
        batch = Steps._make(column.reshape(-1, *column.shape[2:]) for column in table)
        batch = batch if kept.all() else batch.take(kept)
        self.episodes.add_rewards(batch.reward.min(), batch.reward.max())
        return batch

    def step(self, behaviour: Behaviour, horizon: Integers) -> Steps:
        """[L] one step of every copy. The row of one that was `waiting` means nothing."""
        fleet, age = self.fleet, self.age
        observation, available, real = fleet.observation, fleet.available, ~fleet.waiting
        action, log_prob = behaviour(observation, available, self.random)
        outcome = fleet.step(self._spaces.decode(action))
        following, absorbed, cut = self._advance(outcome, real, horizon)
        choice = observation, available, action, log_prob
        return Steps(*choice, outcome.reward, outcome.duration, following, age, absorbed, cut, real)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"fleet": self.fleet.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """A user's environment cannot be stored, so its rollouts start afresh."""
        super().load_state_dict(state)
        if state["fleet"]:
            self.fleet.load_state_dict(state["fleet"])
        else:
            self.restart()

    def close(self) -> None:
        self.fleet.close()

    def _advance(
        self, outcome: Outcome, real: Flags, horizon: Integers
    ) -> tuple[Any, Flags, Flags]:
        """Apply the rules on endings. Returns the next observations, `absorbed` and `cut`."""
        fleet, mode = self.fleet, self._rules.on_terminal
        _, _, following, terminated, truncated = outcome
        if self._spaces.axes and self._spaces.masks.seen:
            stuck: Any = ~fleet.available.any(-1)
            if stuck.any():
                fleet.reset(stuck)
            terminated = terminated | stuck
            self.episodes.dead_ends += int(stuck.sum())
        self.age = self.age + real
        self._length += real
        self._return += outcome.reward * real
        ended, due = terminated | truncated, self.age >= horizon
        if not (ended | due | ~real).any():
            return following, ended, ended
        terminated = terminated & (mode != "truncate")
        for copy in np.flatnonzero(ended):
            self.episodes.add(
                float(self._return[copy]), int(self._length[copy]), bool(terminated[copy])
            )
        absorbed = terminated & (mode == "absorb")
        if mode == "restart" and terminated.any():
            following = following.copy()
            following[terminated] = fleet.observation[terminated]
            unknown = terminated & fleet.waiting  # that start comes only with the next step
            following[unknown] = self.starts[
                self.random.integers(len(self.starts), size=unknown.sum())
            ]
        if not fleet.resets_alone:  # then the majority decides for all
            due = np.full(self.copies, 2 * due.sum() > self.copies)
        stopped = due & ~ended if fleet.resets_alone else due
        if stopped.any():
            fleet.reset(stopped)
            self.was_cut = True
        cut = (due | (ended & ~terminated)) & ~absorbed
        self._length[ended | stopped], self._return[ended | stopped] = 0, 0.0
        self.age, self.turn = self.age * ~(cut | absorbed), self.turn + (cut | absorbed)
        begun = (ended | stopped | ~real) & ~fleet.waiting
        self.starts = np.concatenate([self.starts, fleet.observation[begun]])[-_STARTS:]
        return following, absorbed, cut


class FiniteFleetSampler(FleetSampler):
    """For a table, on a vector environment. The fleet's observations are indices."""

    saved = (*FleetSampler.saved, "available")
    shared = ("available",)

    def __init__(self, fleet: Fleet, spaces: Spaces, rules: Rules, seed: int) -> None:
        super().__init__(fleet, spaces, rules, seed)
        self.available = np.ones((1, spaces.observation_size, spaces.action_count), bool)
        self._masks: dict[int, bytes] = {}

    def collect(self, behaviour: Floats, steps: int, horizon: Integers) -> Transitions:
        def act(states: Integers, available: Flags, random: np.random.Generator) -> Any:
            return draw_in_turn(behaviour[0], self.turn, states, available, random)

        batch = super().collect(act, steps, horizon.max(keepdims=True).ravel())
        differs = (batch.available != self.available[0, batch.observation]).any(-1)
        _, first = np.unique(batch.observation, return_index=True)
        for row in (*first, *np.flatnonzero(differs)):
            state = int(batch.observation[row])
            note_mask(self._masks, self.available[0], state, batch.available[row], self._spaces)
        return as_transitions(batch, self._spaces.observation_size)


def draw_in_turn(
    policies: Floats,
    turn: Integers,
    states: Integers,
    available: Flags,
    random: np.random.Generator,
) -> tuple[Integers, Floats]:
    """A Behaviour's result, from the K `policies` [K, S, A] that take rollouts in turn."""
    weights = (policies[turn % len(policies), states] + 1e-300) * available
    cumulative = weights.cumsum(-1)
    total = cumulative[:, -1:]
    actions = (cumulative > total * random.random(total.shape)).argmax(-1)[:, None]
    return actions, np.log(np.take_along_axis(weights, actions, -1) / total)[:, 0]


def as_transitions(batch: Steps, states: int) -> Transitions:
    """Of steps whose observations are indices below `states`."""
    following = np.where(batch.absorbed, states, batch.next_observation)
    columns = batch.observation, batch.action[:, 0], batch.reward, following, batch.age
    return Transitions.from_columns(column[None] for column in (*columns, batch.duration))
