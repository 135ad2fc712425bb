"""A network's outputs as a policy, which draws its actions or takes the likeliest."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.networks.actor import Parameters
from nbwpg_torch.policies.policy import Actions, Policy, Situation

# The log chance that marks an action as not the policy's own. Its importance ratio is then 0.
EXPLORED = 1e9


class NetworkPolicy(Policy):
    """The first of `parameters`. It holds only until their module is given others."""

    def __init__(
        self,
        parameters: Parameters,
        spaces: Spaces,
        draws: bool = False,
        available: Flags | None = None,
    ) -> None:
        """With `available` [B, S, A], the policies of all B runs make a table."""
        self.view, self._distribution, self._draws = spaces.view, distribution_of(spaces), draws
        self._table: Floats | None = None
        self._outputs: Callable[[Any], Floats]
        if spaces.is_finite:
            logits = parameters.logits.detach().numpy()
            self._outputs = logits[0].__getitem__
            if available is not None:
                self._table = (_chances_in_table if draws else likeliest_in_table)(
                    logits, available
                )
        else:
            self._outputs = parameters.actor.acting(parameters.theta[0])

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        outputs = self._outputs(at.observation)
        if self._draws:
            return self._distribution.draw(outputs, at.mask, random)
        return self._distribution.likeliest(outputs, at.mask), np.zeros(len(outputs))

    def chances(self) -> Floats | None:
        return self._table


class ExploringPolicy(NetworkPolicy):
    """Now and then it takes any allowed choice, most often early in a rollout.

    A policy that is sure not to take a step that cannot be undone would never see what lies beyond.
    """

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        rate, delay = tuning.EXPLORING
        explores = random.random(len(at.age)) < rate / (at.age + delay)
        outputs = self._outputs(at.observation) * ~explores[:, None]
        actions, log_probs = self._distribution.draw(outputs, at.mask, random)
        return actions, np.where(explores, EXPLORED, log_probs)


def _chances_in_table(logits: Floats, available: Flags) -> Floats:
    logits = np.where(available, logits, -np.inf)
    return np.exp(logits - logits.max(-1, keepdims=True))[:, None]


def likeliest_in_table(logits: Floats, available: Flags) -> Floats:
    """[B, 1, S, A] weights that take the most likely action of those that a mask allows.

    A state's mask may not be known yet, so each action outweighs all those that rank below it.
    """
    order = np.argsort(-np.where(available, logits, -np.inf), kind="stable")
    return (available * 1e-20 ** np.argsort(order).clip(max=14))[:, None]
