"""The scores grad log pi(a | s) of M choices, and the one G and one F that are built on them."""

from functools import cached_property

import torch
from torch import Tensor

from nbwpg_torch.errors import blaming
from nbwpg_torch.policies.actor import Actor, Choices
from nbwpg_torch.rollouts.spaces import Spaces

_MOST_ENTRIES = 30_000_000  # of one run's score matrix: 240 MB
_LARGEST_SYSTEM = 1000  # beyond this many rows and columns, products beat a dense solve


class Scores:
    """A [B, M, P] matrix, M = N * K, which is formed only if it is small."""

    def __init__(self, actor: Actor, theta: Tensor, choices: Choices) -> None:
        self.actor, self.choices = actor, choices
        self._theta = theta.detach().requires_grad_()
        self.shape = _, rows, columns = (
            len(theta),
            choices.available.shape[1] * choices.width,
            theta.shape[1],
        )
        small = rows * columns <= _MOST_ENTRIES and min(rows, columns) <= _LARGEST_SYSTEM
        self.dense = small and not actor.is_tabular

    @cached_property
    def matrix(self) -> Tensor:
        return self.actor.score_matrix(self._theta, self.choices)

    def gradient(self, weighted_values: Tensor) -> Tensor:
        """[B, P, R] G: the scores summed against d(s) pi(a | s) q(s, a), given as [B, M, R]."""
        if self.dense:
            return self.matrix.mT @ weighted_values
        return _pull_back(self._log_probs, self._theta, weighted_values)

    def fisher(self, weighting: Tensor) -> Tensor:
        """[B, P, P] F: their outer products summed against d(s) pi(a | s), given as [B, M]."""
        return self.matrix.mT @ (weighting[..., None] * self.matrix)

    def times(self, vectors: Tensor) -> Tensor:
        """[B, M, R] the change in log pi along each of `vectors` [B, P, R]."""
        if self.dense:
            return self.matrix @ vectors
        return _pull_back(*self._transposed, vectors)

    @cached_property
    def _log_probs(self) -> Tensor:
        return self.actor.log_probs(self._theta, self.choices).flatten(1)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        """G is linear in its values, so differentiating it by them gives the forward product."""
        values = torch.zeros_like(self._log_probs, requires_grad=True)
        total = (self._log_probs * values).sum()
        return torch.autograd.grad(total, self._theta, create_graph=True)[0], values


def rehearse(actor: Actor, theta: Tensor, spaces: Spaces) -> None:
    """Take the derivatives that training will, so that a module without them is refused now."""
    if spaces.is_finite:
        choices = Choices(
            torch.ones(1, spaces.observation_size, spaces.action_count, dtype=torch.bool)
        )
    else:
        actions = torch.zeros(2).long() if spaces.actions else torch.zeros(2, spaces.action_count)
        available = torch.ones(1, 2, spaces.action_count, dtype=torch.bool)
        choices = Choices(available, torch.eye(2, spaces.observation_size), actions)
    scores = Scores(actor, theta[None], choices)
    scores.dense &= spaces.is_finite or len(theta) <= _LARGEST_SYSTEM
    with blaming("Cannot differentiate the policy by its parameters"):
        scores.times(scores.gradient(theta.new_ones(*scores.shape[:2], 1)))


def _pull_back(outputs: Tensor, inputs: Tensor, vectors: Tensor) -> Tensor:
    columns = [
        torch.autograd.grad((outputs * vector).sum(), inputs, retain_graph=True)[0]
        if vector.any()  # the gain's column is often all zero
        else torch.zeros_like(inputs)
        for vector in vectors.unbind(-1)
    ]
    return torch.stack(columns, dim=-1)
