"""Collecting steps from copies of an environment, which share each call of the policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.endings import ending_of
from nbwpg_torch.envs.collection.experience import Sampler, Steps
from nbwpg_torch.envs.interface import Envs, Step
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.masks import DeadEnd
from nbwpg_torch.mdp.model import Flags, Floats, Integers

# From observations [L, ...], masks [L, A] and a generator, to actions [L, ...] and their log pi.
Behaviour = Callable[[Any, Flags, np.random.Generator], tuple[Any, Floats]]
NEVER = np.array([2**62])  # a horizon that leaves every ending to the environment
_STARTS = 256  # this many of the latest first observations are remembered
_POSITION = ("starts", "age", "turn")


class Unbound(NamedTuple):
    """A behaviour that must see its collector, which may be in another process."""

    bind: "Callable[[Collector], Behaviour]"


def at_random(spaces: Spaces) -> Behaviour:
    """Uniform among the allowed choices, and over the range of a bounded amount."""
    actions = spaces.actions

    def act(_: Any, mask: Flags, random: np.random.Generator) -> tuple[Any, Floats]:
        *axes, amounts = np.split(
            random.random(mask.shape) + mask, np.cumsum(actions.axes, dtype=int), 1
        )
        chosen = [keys.argmax(1)[:, None] for keys in axes]
        return np.hstack(chosen + [2 * amounts - 3] * bool(amounts.size)), np.zeros(len(mask))

    return act


class Collector(Sampler):
    """Plays one run on any kind of environment."""

    saved: tuple[str, ...] = (
        "random",
        "episodes",
        "was_cut",
        "ignores_seed",
        "replays",
        "has_calendar",
        "moments",
        "twins",
    )

    takes_tables = False  # of chances, in place of a `Behaviour`

    def __init__(self, envs: Envs, seed: int) -> None:
        super().__init__()
        self.envs, self.copies = envs, envs.size
        self.random, self.was_cut, self._open = np.random.default_rng(seed), False, True
        self.ignores_seed = self.replays = False  # `check_seeds` finds these out
        self.has_calendar = False  # whether the time since the reset matters, as in a season
        self.moments, self.twins = 0, 1  # the steps of each copy, and see `share_luck`
        self.restart()

    def restart(self, shift: int = 0) -> None:
        """Begin new rollouts in every copy, from a new seed that `shift` is added to."""
        self.seed = int(self.random.integers(2**31)) + shift
        self.envs.reset(np.ones(self.copies, bool), self.seed)
        self.starts = self.envs.observation[-_STARTS:]
        self.age = np.zeros(self.copies, np.int64)  # [L] steps since the rollout began
        self.turn = np.arange(self.copies)  # [L] each copy's own count of its rollouts
        # [L] the steps and the reward of the episode so far.
        self._length, self._return = np.zeros(self.copies, np.int64), np.zeros(self.copies)

    def share_luck(self, twins: int) -> None:
        """Give each seed to that many copies from now on. A change restarts them."""
        self.envs.share_luck(twins)
        if self.envs.twins != self.twins:
            self.twins = self.envs.twins
            self.restart()

    def collect(self, behaviour: Any, steps: int, horizon: Integers) -> Any:
        """The `Steps` of a `Behaviour`. `horizon` is [L], or [1] for all the copies."""
        rows, real = [], []
        behaviour = behaviour.bind(self) if isinstance(behaviour, Unbound) else behaviour
        while (count := self.copies - int(np.count_nonzero(self.envs.waiting))) <= steps:
            steps -= count
            real.append(~self.envs.waiting)
            rows.append(self.step(behaviour, horizon))
        table = Steps._make(np.stack(column, axis=1) for column in zip(*rows, strict=True))
        follows = ~(table.absorbed | table.cut) & np.roll(real, -1, axis=0).T  # [L, T]
        follows[:, -1] = False
        moments = self.moments + np.arange(len(rows))
        luck = moments * self.copies + np.arange(self.copies)[:, None] // self.envs.twins
        self.moments += len(rows)
        table, kept = table._replace(follows=follows, luck=luck), np.transpose(real).ravel()
        batch = Steps._make(column.reshape(len(kept), *column.shape[2:]) for column in table)
        batch = batch if kept.all() else batch.take(kept)
        self.owners = np.flatnonzero(kept) // len(rows)
        self.episodes.add_rewards(batch.reward.min(), batch.reward.max())
        return batch

    def step(self, behaviour: Behaviour, horizon: Integers) -> Steps:
        """[L] one step of every copy. The row of one that was `waiting` means nothing."""
        envs, age = self.envs, self.age
        observation, mask, real = envs.observation, envs.mask, ~envs.waiting
        action, log_prob = behaviour(observation, mask, self.random)
        step = envs.step(envs.spaces.actions.decode(action))
        following, absorbed, cut = self._advance(step, real, horizon)
        choice = observation, mask, action, log_prob
        return Steps(
            *choice,
            step.reward,
            step.duration,
            following,
            age,
            absorbed,
            cut,
            real,
            step.measures,
            age,
        )

    def state_dict(self) -> dict[str, Any]:
        import torch

        position = {name: torch.from_numpy(getattr(self, name)) for name in _POSITION}
        envs = self.envs.state_dict()
        return super().state_dict() | {"position": position | {"envs": envs} if envs else None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Rollouts start afresh if the copies were not stored, or their number has changed."""
        super().load_state_dict(state)
        self.envs.share_luck(self.twins)
        position = state["position"]
        if position and len(position["age"]) == self.copies:
            self.starts, self.age, self.turn = (position[name].numpy() for name in _POSITION)
            self.envs.load_state_dict(position["envs"])
        else:
            self.restart()

    def close(self) -> None:
        if self._open:
            self._open = False
            self.envs.close()

    def _advance(self, step: Step, real: Flags, horizon: Integers) -> tuple[Any, Flags, Flags]:
        """Apply the rule on endings. Returns the next observations, `absorbed` and `cut`."""
        envs, following, terminated = self.envs, step.final_observation, step.terminated
        if envs.spaces.masks.seen:
            terminated = terminated | self._leave_dead_ends(step)
        self.age = self.age + real
        self._length += real
        self._return += step.reward * real
        ended, due = terminated | step.truncated, self.age >= horizon
        if not (ended | due | ~real).any():
            return following, ended, ended
        if not envs.resets_alone:  # then the majority decides for all
            due = np.full(self.copies, 2 * due.sum() > self.copies)
        ending = ending_of(envs.conventions, terminated, step.truncated, due)
        for copy in np.flatnonzero(ended):
            total, length = float(self._return[copy]), int(self._length[copy])
            self.episodes.add(total, length, bool(ending.terminated[copy]))
        if ending.restarted.any():
            following = following.copy()
            following[ending.restarted] = envs.observation[ending.restarted]
            # A waiting copy's start comes only with its next step, so an earlier one stands in.
            unknown = ending.restarted & envs.waiting
            drawn = self.random.integers(len(self.starts), size=unknown.sum())
            following[unknown] = self.starts[drawn]
        stopped = due & ~ended if envs.resets_alone else due
        if stopped.any():
            envs.reset(stopped)
            self.was_cut = True
        over = ending.cut | ending.absorbed
        self._length[ended | stopped], self._return[ended | stopped] = 0, 0.0
        self.age, self.turn = self.age * ~over, self.turn + over
        begun = (ended | stopped | ~real) & ~envs.waiting
        self.starts = np.concatenate([self.starts, envs.observation[begun]])[-_STARTS:]
        return following, ending.absorbed, ending.cut

    def _leave_dead_ends(self, step: Step) -> Flags:
        """[L] the copies whose masks leave no action. That ends their episodes."""
        stuck: Any = ~step.mask.any(-1)
        if stuck.any():
            if not self.envs.resets_alone:
                raise DeadEnd(
                    "An action_mask leaves no action, and this vector environment cannot reset one "
                    "copy alone. Report terminated on that step, or allow some action."
                )
            self.envs.reset(stuck)
            self.episodes.dead_ends += int(stuck.sum())
        return stuck
