"""Exact values of stationary policies, for B independent runs at once.

g = P* r        v_b = H r        v_1 = -H v_b
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact.chain import DENSE_STATES, Chains, Transitions
from nbwpg_torch.mdp.model import MDP, Floats


class Values:
    """What B policies are worth. Each field is computed when it is first read."""

    def __init__(self, mdp: MDP, policy: Floats) -> None:
        policy = checked_policy(mdp, policy)
        self._mdp = mdp
        # [B, S] the mean time that a step takes. The chain moves at a rate of 1 over that.
        self._stay = np.ones(policy.shape[:2])
        if mdp.duration is not None:
            self._stay = (policy * mdp.expected_duration).sum(-1)
        self._tick = self._stay.min(-1, keepdims=True)
        self._chains = Chains(_transitions(mdp, policy * (self._tick / self._stay)[..., None]))
        self._start = np.broadcast_to(mdp.start, policy.shape[:2])  # [B, S]
        # Relative to the likeliest action, so that actions with one reward give exactly that.
        usual = mdp.expected_reward[np.arange(len(mdp.states)), policy.argmax(-1)]
        reward = usual + (policy * (mdp.expected_reward - usual[..., None])).sum(-1)
        self._reward = reward / self._stay  # [B, S] for each unit of time

    @cached_property
    def gain(self) -> Floats:
        """[B] from the start."""
        return (self.state_gain * self._start).sum(-1)

    @cached_property
    def bias(self) -> Floats:
        """[B] from the start."""
        return (self.v_b * self._start).sum(-1)

    @cached_property
    def state_gain(self) -> Floats:
        """[B, S] P* r."""
        return self._chains.limit(self._reward)

    @cached_property
    def v_b(self) -> Floats:
        """[B, S] H r."""
        return self._tick * self._chains.deviation(self._reward)

    @cached_property
    def v_1(self) -> Floats:
        """[B, S] -H v_b."""
        return -self._tick * self._chains.deviation(self.v_b)

    @cached_property
    def q_b(self) -> Floats:
        """[B, S, A] r(s, a) - g(s) tau + E v_b(s'), or 0 where the action is not offered."""
        usual = self.state_gain[..., None] * self._mdp.expected_duration
        return self._backup(self._mdp.expected_reward - usual, self.v_b)

    @cached_property
    def q_1(self) -> Floats:
        """[B, S, A] -v_b(s) tau + E v_1(s'), or 0 where the action is not offered."""
        return self._backup(-self.v_b[..., None] * self._mdp.expected_duration, self.v_1)

    @cached_property
    def stationary(self) -> Floats:
        """[B, S] start @ P*, as visits for each unit of time."""
        return self._chains.limit_from(self._start) / self._stay

    @cached_property
    def deviation(self) -> Floats:
        """[B, S] start @ H, as visits."""
        return self._chains.deviation_from(self._start) * self._tick / self._stay

    def _backup(self, reward: Floats, value: Floats) -> Floats:
        expected = (self._mdp.transitions @ value.T).T.reshape(-1, *self._mdp.shape)
        return np.where(self._mdp.available, reward + expected, 0)


def evaluate(mdp: MDP, policy: Floats) -> Values:
    """The exact values of `policy`, [B, S, A] probabilities."""
    return Values(mdp, policy)


def checked_policy(mdp: MDP, policy: Floats) -> Floats:
    """The policy with its rounding normalised away."""
    policy = np.asarray(policy, dtype=float)
    if policy.shape[1:] != mdp.shape:
        states, actions = mdp.shape
        raise InputError(f"expected a policy of shape (B, {states}, {actions}), not {policy.shape}")
    policy = policy * mdp.available
    total = policy.sum(-1, keepdims=True)
    valid = (np.abs(total[..., 0] - 1) < 1e-4) & (policy >= 0).all(-1)
    if not valid.all():
        state = mdp.states[valid.all(0).argmin()]
        raise InputError(f"the policy is not a distribution over the actions of state {state!r}")
    return policy / total


def _transitions(mdp: MDP, policy: Floats) -> Transitions:
    """P, the chain that each policy induces."""
    states, actions = mdp.shape
    if states <= DENSE_STATES:
        table = mdp.transitions.toarray().reshape(states, actions, states)
        return (policy[:, :, None, :] @ table)[:, :, 0]
    layout = np.arange(states * actions), np.arange(states + 1) * actions
    return [sparse.csr_array((run.ravel(), *layout)) @ mdp.transitions for run in policy]
