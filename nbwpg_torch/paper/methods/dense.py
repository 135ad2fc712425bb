"""Exact values as differentiable functions of the policy, for small unichain models.

With Z = (I - P + 1 start)^-1:    mu = start Z        H = Z - 1 mu Z

`evaluation.py` is the accurate way to a value. This is the way to its derivatives by autograd.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.mdp.model import MDP

_WORST_CONDITION = 1e9  # beyond it, LU leaves too few digits


class DenseModel:
    """An MDP's tables. States that nothing reaches lead to the start, so they form no class."""

    def __init__(self, mdp: MDP) -> None:
        from scipy.sparse.csgraph import shortest_path

        table = mdp.transitions.toarray().reshape(*mdp.shape, -1)
        reach = np.isfinite(shortest_path(table.any(1), unweighted=True))  # [S, S]
        reached = reach[mdp.start > 0].any(0)
        table[~reached] = mdp.start
        # A policy that tries every action has one recurrent class if one state attracts all.
        self.is_unichain = bool(reach[reached].all(0).any())
        self.transitions = torch.tensor(table)  # [S, A, S]
        self.reward = torch.tensor(mdp.expected_reward)  # [S, A]
        self.start = torch.tensor(mdp.start)  # [S]


class DenseValues:
    """What B policies [B, S, A] are worth. NaN marks a chain that has all but split in two."""

    def __init__(self, model: DenseModel, policy: Tensor) -> None:
        self.model, self.policy = model, policy
        self.start = model.start.expand(len(policy), -1)  # [B, S]
        self.transitions = (policy[..., None] * model.transitions).sum(2)  # [B, S, S] P
        self.reward = (policy * model.reward).sum(-1)  # [B, S] r
        self._identity = torch.eye(len(model.start), dtype=policy.dtype)

    @cached_property
    def stationary(self) -> Tensor:
        """[B, S] mu."""
        return advance(self.start, self._fundamental)

    @cached_property
    def deviation_matrix(self) -> Tensor:
        """[B, S, S] H."""
        return self._fundamental - advance(self.stationary, self._fundamental)[:, None]

    @cached_property
    def gain(self) -> Tensor:
        """[B]."""
        return (self.stationary * self.reward).sum(-1)

    @cached_property
    def bias(self) -> Tensor:
        """[B] from the start."""
        return (self.start * self.v_b).sum(-1)

    @cached_property
    def v_b(self) -> Tensor:
        """[B, S] H r."""
        return advance(self.reward, self.deviation_matrix.mT)

    @cached_property
    def q_b(self) -> Tensor:
        """[B, S, A]."""
        return self.model.reward - self.gain[:, None, None] + self._expected(self.v_b)

    def discounted_visits(self, discount: float) -> Tensor:
        """[B, S] d_gamma, the sum over t of (1 - gamma) gamma^t p^t."""
        system = self._identity - discount * self.transitions.mT
        return (1 - discount) * torch.linalg.solve(system, self.start[..., None])[..., 0]

    def discounted_q(self, discount: float) -> Tensor:
        """[B, S, A] q_gamma."""
        system = self._identity - discount * self.transitions
        value = torch.linalg.solve(system, self.reward[..., None])[..., 0]
        return self.model.reward + discount * self._expected(value)

    @cached_property
    def _fundamental(self) -> Tensor:
        inverse = torch.linalg.inv_ex(self._identity - self.transitions + self.model.start).inverse
        reliable = inverse.detach().abs().amax((1, 2), keepdim=True) < _WORST_CONDITION
        return inverse * torch.where(reliable, 1.0, torch.nan)

    def _expected(self, value: Tensor) -> Tensor:
        return (self.model.transitions * value[:, None, None]).sum(-1)


def advance(distribution: Tensor, matrix: Tensor) -> Tensor:
    """[B, S] times [B, S, S]. Unlike matmul, it rounds alike whatever the size of the batch."""
    return (distribution[..., None] * matrix).sum(1)
