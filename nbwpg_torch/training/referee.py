"""Exact values for the curves and the summary. They are computed beside the learner, not in it."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from nbwpg_torch.exact.evaluation import Values, evaluate
from nbwpg_torch.exact.solver import Solution, solve
from nbwpg_torch.mdp.model import MDP, Flags, Floats
from nbwpg_torch.policies.actor import NEGLIGIBLE
from nbwpg_torch.training.loop import Trainer


class Referee:
    def __init__(self, trainer: Trainer) -> None:
        self._trainer, self.model = trainer, trainer.task.model
        self._optimum: tuple[bytes, Solution] | None = None

    def policy(self, log_probs: Tensor) -> Floats:
        """[B, S, A] the probabilities that a run reports and is judged by."""
        logits = log_probs.numpy()
        if self.model:
            logits = np.where(self.model.available[: logits.shape[1]], logits, -np.inf)
        weights = np.exp(logits - logits.max(-1, keepdims=True))
        weights[weights < NEGLIGIBLE] = 0.0
        return weights / weights.sum(-1, keepdims=True)

    def values(self, log_probs: Tensor) -> Values:
        assert self.model
        policy = self.policy(log_probs)
        ending = self.model.available[policy.shape[1] :]  # a Gymnasium model's terminal state
        return evaluate(self.model, np.hstack([policy, np.tile(ending, (len(policy), 1, 1))]))

    def optimum(self) -> Solution:
        """Among the actions that the environment's masks have been seen to allow."""
        assert self.model
        masks = self._trainer.sampler.available[0]
        if self._optimum is None or self._optimum[0] != masks.tobytes():
            self._optimum = masks.tobytes(), solve(_restricted(self.model, masks))
        return self._optimum[1]


def _restricted(mdp: MDP, masks: Flags) -> MDP:
    allowed = mdp.available.copy()
    allowed[: len(masks)] &= masks
    keep = (allowed | ~allowed.any(-1, keepdims=True)).flat[mdp.pair]
    if keep.all():
        return mdp
    columns = ("pair", "next_state", "probability", "reward")
    return replace(mdp, **{name: getattr(mdp, name)[keep] for name in columns})
