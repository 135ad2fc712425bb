"""Giving each row the credit for its own reward, where the environment shares that out.

A row's true advantage is the sum of all the rows' advantages. The others' are only noise if rows
do not interact, and each row is then a chain of its own. So the critic treats them that way, until
it sees a row's actions affect the others.
"""

from typing import Any

import numpy as np
import torch

from nbwpg_torch import tuning
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.measures import ROW_REWARDS, Measures
from nbwpg_torch.envs.spaces.rows import Layout
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.actor import Parameters, SampledChoices
from nbwpg_torch.policies.networks.rows import as_inputs
from nbwpg_torch.stateful import Stateful


class ByRow(Stateful):
    saved = ("evidence",)

    def __init__(self, layout: Layout, measures: Measures, usage: Floats) -> None:
        """`usage` [M, K] weighs the measures for each limit."""
        self._layout, self._measures, self._usage = layout, measures, usage
        self.rows = measures.arrays[ROW_REWARDS]
        self.evidence = np.zeros((2, 1))  # the sums of `effects`, and their variances

    @property
    def rows_interact(self) -> bool:
        sums, variances = self.evidence
        return bool((sums**2 > tuning.INTERACTION * variances).any())

    def inputs(self, observations: Floats) -> Floats:
        """[R * N, F] one row's after another's."""
        table = as_inputs(torch.from_numpy(observations), self._layout)
        return table.swapaxes(0, 1).flatten(0, 1).numpy()

    def apart(self, column: Floats) -> Floats:
        """From [R * N, ...] to [N, R, ...]."""
        return column.reshape(self.rows, -1, *column.shape[1:]).swapaxes(0, 1)

    def chains(self, steps: Steps, prices: Floats) -> Steps:
        """[R * N] as far as values need them. Each row's own gain is taken off its rewards."""
        rewards = self._rewards(steps, prices)
        gains = rewards.sum(1, keepdims=True) / max(steps.duration.sum(), 1e-300)
        shared = "duration", "follows", "absorbed"
        return steps._replace(
            observation=self.inputs(steps.observation),
            next_observation=self.inputs(steps.next_observation),
            reward=(rewards - gains * steps.duration).ravel(),
            group=(steps.group * self.rows + np.arange(self.rows)[:, None]).ravel(),
            **{name: np.tile(getattr(steps, name), self.rows) for name in shared},
        )

    def effects(self, own: Floats, parameters: Parameters, choices: SampledChoices) -> Floats:
        """[2, D] how the rows' actions go with the others' advantages, and the variance of that.

        `own` [N, R] are the advantages. An action counts alone, and times each of its row's inputs.
        Unless rows interact, all these sums have a mean of 0, however wrong the values are.
        """
        own = own - own.mean(0)
        others = torch.from_numpy((own.sum(1, keepdims=True) - own) / (own.std() + 1e-300)).float()
        inputs = as_inputs(choices.observations, self._layout).float()
        inputs = (inputs - inputs.mean((0, 1))) / inputs.std((0, 1)).clamp_min(1e-30)
        inputs = torch.nn.functional.pad(inputs, (1, 0), value=1.0)
        act, sums = parameters.actor.acting(parameters.theta[0]), []
        distribution: Any = choices.distribution
        for rows in choices.chunks():
            outputs = torch.from_numpy(act((chunk := choices[rows]).observations.numpy()))
            scores = distribution.row_scores(outputs, chunk.available[0], chunk.actions).float()
            sums.append(((scores * others[rows, :, None]).mT @ inputs[rows]).flatten(1))
        each = torch.cat(sums).double().numpy()
        return np.array([each.sum(0), np.square(each).sum(0)])

    def see(self, effects: Floats) -> None:
        self.evidence = effects + self.evidence * tuning.INTERACTION_MEMORY ** np.c_[[1, 2]]

    def _rewards(self, steps: Steps, prices: Floats) -> Floats:
        """[R, N] less what each row is charged for the limits. They share any other charge."""
        measures, values = self._measures, steps.measures
        rewards = values[:, measures.rows_of(ROW_REWARDS)].copy()
        if prices.any():
            charges = self._usage @ prices[len(self._usage) :]
            for total, key in enumerate(measures.keys):
                if measures.arrays.get(key) == self.rows:
                    own = measures.rows_of(key)
                    rewards -= values[:, own] * (charges[own] + charges[total])
        return (rewards + (steps.reward - rewards.sum(1))[:, None] / self.rows).T
