"""Asking one policy what it would do in the states that another reaches."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.collection.sampler import NEVER
from nbwpg_torch.mdp.model import Flags
from nbwpg_torch.policies.policy import Actions, Policy, RandomPolicy, Situation

_STRAYING = 0.05  # the share of random actions, where the teacher plays


class Examples(NamedTuple):
    observation: Any  # [N] indices or [N, D] vectors
    available: Flags  # [N, A]
    action: Any  # [N, ...] the one that was taken
    label: Any  # [N, ...] the teacher's


def labelled(collector: Collector, player: Policy | None, teacher: Policy, steps: int) -> Examples:
    """From new rollouts. With no `player` the teacher plays, and strays to reach more states."""
    collector.restart()
    batch = collector.collect(_Labelling(player, teacher), steps, NEVER)
    return Examples(batch.observation, batch.available, batch.action, label=batch.log_prob)


@dataclass(frozen=True)
class _Labelling(Policy):
    """It gives the label in the place of log pi, so that workers send it back with its step."""

    player: Policy | None
    teacher: Policy

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        label, _ = self.teacher.choose(at, random)
        if self.player:
            return self.player.choose(at, random)[0], label
        strays = random.random((len(label), 1)) < _STRAYING
        return np.where(strays, RandomPolicy().choose(at, random)[0], label), label
