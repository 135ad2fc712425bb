"""Collecting steps from copies of an environment, which share each call of the policy."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nbwpg_torch.envs.collection.endings import Episodes, ending_of
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.collection.sampler import Sampler
from nbwpg_torch.envs.interface import Envs, Step
from nbwpg_torch.envs.spaces.masks import DeadEnd
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.mdp.model import Flags, Integers
from nbwpg_torch.policies.policy import Policy, Situation

_STARTS = 256  # this many of the latest first observations are remembered
_POSITION = ("starts", "age", "turn")


class Collector(Sampler):
    """Plays one run on any kind of environment. Its first rollouts begin at `restart`."""

    saved: tuple[str, ...] = ("random", "was_cut", "moments", "group_size")
    takes_tables = False

    def __init__(self, envs: Envs, seed: int) -> None:
        super().__init__()
        self.envs, self.copies, self.together = envs, envs.size, envs.size
        self.largest_group = envs.size if envs.can_share_seeds else 1
        self.random, self.was_cut, self._open = np.random.default_rng(seed), False, True
        self.moments = 0  # the steps that each copy has taken

    def restart(self, seed: int | None = None) -> None:
        seed = int(self.random.integers(2**31)) if seed is None else seed
        self.envs.reset(np.ones(self.copies, bool), seed)
        self.starts = self.envs.observation[-_STARTS:]
        self.age = np.zeros(self.copies, np.int64)  # [L] steps since the rollout began
        self.turn = np.arange(self.copies)  # [L] each copy's own count of its rollouts
        # [L] the steps, the reward and the time of the episode so far.
        self._length = np.zeros(self.copies, np.int64)
        self._return, self._time = np.zeros((2, self.copies))

    def share_seeds(self, group_size: int) -> None:
        if group_size != self.group_size:
            self.envs.share_seeds(group_size)
            self.group_size = group_size
            self.restart()

    def map(self, job: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        """`job(collector, argument)` for each, on `together` copies, wherever those are."""
        return [job(self, argument) for argument in arguments]

    def next_table(self) -> None:
        self.turn = self.turn + 1

    def added_to(self, traits: Traits) -> Traits:
        envs, episodes, self.episodes = self.envs, self.episodes, Episodes()
        masks, (observation_scaler, reward_scaler) = envs.spaces.masks, envs.rescalers
        return traits._replace(
            time_limit=envs.time_limit or 0,
            episodes=traits.episodes.plus(episodes),
            observation_scaler=observation_scaler or traits.observation_scaler,
            reward_scaler=reward_scaler,
            mask_doubt=traits.mask_doubt or masks.doubt,
            mask_lookalike=None if masks.seen else masks.lookalike or traits.mask_lookalike,
        )

    def collect(self, policy: Policy, steps: int, horizon: Integers) -> Any:
        rows, real = [], []
        while (count := self.copies - int(np.count_nonzero(self.envs.waiting))) <= steps:
            steps -= count
            real.append(~self.envs.waiting)
            rows.append(self.step(policy, horizon))
        table = Steps._make(np.stack(column, axis=1) for column in zip(*rows, strict=True))
        follows = ~(table.absorbed | table.cut) & np.roll(real, -1, axis=0).T  # [L, T]
        follows[:, -1] = False
        moments = self.moments + np.arange(len(rows))
        group = moments * self.copies + np.arange(self.copies)[:, None] // self.envs.group_size
        self.moments += len(rows)
        table, kept = table._replace(follows=follows, group=group), np.transpose(real).ravel()
        batch = Steps._make(column.reshape(len(kept), *column.shape[2:]) for column in table)
        batch = batch if kept.all() else batch.take(kept)
        self.owners = np.flatnonzero(kept) // len(rows)
        self._count_batch(batch)
        return batch

    def step(self, policy: Policy, horizon: Integers) -> Steps:
        """[L] one step of every copy. Where one was `waiting`, `follows` is false."""
        envs, age = self.envs, self.age
        observation, mask, real = envs.observation, envs.mask, ~envs.waiting
        at = Situation(envs.spaces, observation, mask, self.turn, age, envs.waiting, envs.shown)
        action, log_prob = policy.choose(at, self.random)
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
        self.envs.share_seeds(self.group_size)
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

    def _count_batch(self, batch: Any) -> None:
        measures = batch.measures.reshape(batch.reward.size, -1)
        seen = Episodes(
            unfinished=int(self._length.max()),
            least_reward=float(batch.reward.min()),
            most_reward=float(batch.reward.max()),
            least_measures=tuple(measures.min(0).tolist()),
            most_measures=tuple(measures.max(0).tolist()),
            longest_step=float(batch.duration.max()),
        )
        self.episodes = self.episodes.plus(seen)

    def _count_episode(self, total: float, length: int, time: float, terminated: bool) -> None:
        self.returns.append(total)
        self.episodes = self.episodes.with_ending(length, time, terminated)

    def _advance(self, step: Step, real: Flags, horizon: Integers) -> tuple[Any, Flags, Flags]:
        """Apply the rule on endings. Returns the next observations, `absorbed` and `cut`."""
        envs, following, terminated = self.envs, step.final_observation, step.terminated
        if envs.spaces.masks.seen:
            terminated = terminated | self._leave_dead_ends(step)
        self.age = self.age + real
        self._length += real
        self._return += step.reward * real
        self._time += step.duration * real
        ended, due = terminated | step.truncated, self.age >= horizon
        if not np.count_nonzero(ended | due | ~real):
            return following, ended, ended
        if not envs.resets_alone:  # then the majority decides for all
            due = np.full(self.copies, 2 * due.sum() > self.copies)
        ending = ending_of(envs.conventions, terminated, step.truncated, due)
        for copy in np.flatnonzero(ended):
            tally = self._return, self._length, self._time, ending.terminated
            self._count_episode(*(each[copy].item() for each in tally))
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
        for each in (self._length, self._return, self._time):
            each[ended | stopped] = 0
        self.age, self.turn = self.age * ~over, self.turn + over
        begun = (ended | stopped | ~real) & ~envs.waiting
        self.starts = np.concatenate([self.starts, envs.observation[begun]])[-_STARTS:]
        return following, ending.absorbed, ending.cut

    def _leave_dead_ends(self, step: Step) -> Flags:
        """[L] the copies whose masks leave no action. That ends their episodes."""
        stuck: Any = ~step.mask.any(-1)
        if np.count_nonzero(stuck):
            if not self.envs.resets_alone:
                raise DeadEnd(
                    "An action_mask leaves no action, and this vector environment cannot reset one "
                    "copy alone. Report terminated on that step, or allow some action."
                )
            self.envs.reset(stuck)
            self.episodes = self.episodes.plus(Episodes(dead_ends=int(stuck.sum())))
        return stuck
