"""Exact values for the curves and the summary. They are computed beside the learner, not in it."""

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.critics.table.counts import Sample
from nbwpg_torch.actor_critic.critics.table.critic import TableCritic
from nbwpg_torch.actor_critic.loop import ActorCritic
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.evaluation.audit import contradiction
from nbwpg_torch.mdp.exact.evaluation import Values, evaluate
from nbwpg_torch.mdp.exact.solver import Solution, solve
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.actor import NEGLIGIBLE, Parameters
from nbwpg_torch.policies.networks.adapters import Joint


class ExactValues:
    def __init__(self, problem: Problem, learner: ActorCritic) -> None:
        self._problem, self.model = problem, problem.model
        self._sampler, self._critic = learner.sampler, learner.critic
        self._optimum: tuple[bytes, Solution] | None = None
        self.complaint: str | None = None  # why an environment's own table is no longer believed
        if problem.make and not problem.spaces.is_finite:
            self.model = None  # only a table critic's counts could show that it is true

    def audit(self) -> None:
        """Drop env.unwrapped.P if the steps that the learner has seen contradict it."""
        critic, published = self._critic, self._problem.make and self.model
        if published and isinstance(critic, TableCritic) and critic.counts.edges.size:
            sample = Sample(critic.counts)
            count = sample.frequency * sample.visits.flat[sample.pair]
            self.complaint = contradiction(
                published, sample.pair, sample.successor, count, sample.reward + sample.level
            )
            self.model = None if self.complaint else self.model

    def log_probs(self, parameters: Parameters, at: Evaluation) -> Tensor:
        """[B, S, A] log pi in every state. On vectors, the most likely action is judged."""
        spaces = self._problem.spaces
        if spaces.is_finite:
            return at.log_probs
        assert spaces.states
        act = parameters.actor.acting(parameters.theta[0])
        pieces = np.array_split(np.arange(spaces.states.size), 1 + spaces.states.size // 1024)
        logits = torch.from_numpy(np.concatenate([act(spaces.vectors(p)) for p in pieces]))
        return self.likeliest(Joint(spaces.actions.axes)(logits.double())[None])

    def likeliest(self, logits: Tensor) -> Tensor:
        """[B, S, A] log pi when the most likely action is always taken, as by `act`."""
        if self.model:
            available = torch.tensor(self.model.available[: logits.shape[1]])
            logits = logits.masked_fill(~available, -torch.inf)
        return torch.zeros_like(logits).scatter(-1, logits.argmax(-1, True), 1.0).log()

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
        """The best policy, among the actions that the masks have been seen to allow."""
        assert self.model
        masks = self._sampler.available[0] if self._problem.make else self.model.available
        if self._optimum is None or self._optimum[0] != masks.tobytes():
            self._optimum = masks.tobytes(), solve(self.model.restricted(masks))
        return self._optimum[1]

    def best(self) -> dict[str, float | None] | None:
        """The optimal gain and bias, as far as they are known."""
        if self.model:
            return {"gain": self.optimum().gain, "bias": self.optimum().bias}
        return known_optimum(self._problem)


def known_optimum(problem: Problem) -> dict[str, float | None] | None:
    """Of a model, or as published for a simulator."""
    if problem.is_model:
        best = solve(problem.require_model("Solving"))
        return {"gain": best.gain, "bias": best.bias}
    cost = problem.operations and problem.operations.optimal_cost
    return {"gain": -cost, "bias": None} if cost else None
