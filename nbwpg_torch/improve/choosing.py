"""Choosing the policy that a run returns, where its last one may not be the best.

It may have lost what it started with, or miss a limit once its likeliest actions are played. A
table can value any policy on the steps that it has. Otherwise the candidates are played in trials.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Critic
from nbwpg_torch.actor_critic.prices import CAUTION, Prices
from nbwpg_torch.envs.limits import Limit
from nbwpg_torch.evaluation.comparison import lead
from nbwpg_torch.evaluation.evaluate import Measurement
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.actor import Actor, Parameters
from nbwpg_torch.stateful import Stateful

# From a policy, a number of steps and a number that fixes the luck, to its measurement.
Trial = Callable[[Parameters, float, int], Measurement]
_CLEAR_LEAD = 1.0  # standard errors by which a trained policy must beat its start


class Kept(Stateful):
    """A policy that is set aside, with the scaling of its inputs."""

    saved = ("theta", "buffers", "is_start")

    def __init__(self) -> None:
        self.theta: Tensor | None = None
        self.buffers: list[Tensor] = []
        self.is_start = False

    def keep(self, parameters: Parameters, is_start: bool = False) -> None:
        self.theta, self.is_start = parameters.theta, is_start
        self.buffers = [buffer.clone() for buffer in parameters.actor.module.buffers()]

    def restore(self, actor: Actor) -> Parameters:
        assert self.theta is not None
        for buffer, stored in zip(actor.module.buffers(), self.buffers, strict=True):
            buffer.copy_(stored)
        return Parameters(actor, self.theta)

    @contextmanager
    def instead_of(self, parameters: Parameters) -> Iterator[Parameters]:
        (present := Kept()).keep(parameters)
        try:
            yield self.restore(parameters.actor)
        finally:
            present.restore(parameters.actor)


def beats_in_table(
    parameters: Parameters, kept: Kept, critic: Critic, prices: Prices, allowance: float = 0.0
) -> bool:
    """Whether `policies` miss the limits by less, or else earn at most `allowance` less."""

    def standing(candidate: Parameters, bonus: float) -> tuple[float, float]:
        levels = critic.levels(candidate)
        missed = prices.excess(levels, True).clip(0).sum() if prices.limits else 0.0
        return -round(float(missed), 9), levels.values[0] + bonus

    if kept.theta is None:
        return True
    with kept.instead_of(parameters) as other:
        theirs = standing(other, 0.0)
    return standing(parameters, allowance + 1e-9 * abs(theirs[1])) >= theirs


def beats_in_trials(
    parameters: Parameters, kept: Kept, trial: Trial, steps: float, limits: Sequence[Limit]
) -> bool:
    """Whether `policies` are clearly ahead on the same luck, unless only one keeps the limits."""
    ours = trial(parameters, steps / 2, -1)
    with kept.instead_of(parameters) as other:
        theirs = trial(other, steps / 2, -1)
    (mine, noise), (other_excess, other_noise) = excess_of(ours, limits), excess_of(theirs, limits)
    if (other_excess + CAUTION * other_noise > 0).any():
        return True
    ahead, error = lead(ours, theirs)
    return bool(ahead >= _CLEAR_LEAD * error and (mine <= 2 * CAUTION * noise).all())


def excess_of(found: Measurement, limits: Sequence[Limit]) -> tuple[Floats, Floats]:
    """[K] how far each limit is missed, and the standard errors."""
    estimates = [found.measures[limit.name].estimate for limit in limits]
    excess = [limit.excess(each.value) for limit, each in zip(limits, estimates, strict=True)]
    return np.array(excess), np.array([each.error for each in estimates])
