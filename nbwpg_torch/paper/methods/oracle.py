"""The paper's critic: exact values from the model, beside where Algorithm 2's rollouts went."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Critic, Evaluation, Request, Sampling
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.collection.experience import Transitions
from nbwpg_torch.mdp.exact.evaluation import Values, evaluate
from nbwpg_torch.mdp.model import MDP, Floats
from nbwpg_torch.policies.networks.actor import Actor, Choices, Parameters
from nbwpg_torch.policies.policy import TablePolicy


class Visits(NamedTuple):
    """Weightings d(s) pi(a | s), each [B, N, A], either exact or counted along rollouts."""

    stationary: Tensor  # mu
    deviation: Tensor  # H[s0]
    absorption: Tensor  # p^0 + ... + p^(t_abs - 1) + t_abs mu
    discounted: Tensor  # d_gamma


@dataclass(frozen=True)
class ExactEvaluation(Evaluation):
    visits: Visits | None  # of the last rollouts, if there were any


class Oracle(Critic):
    """Nothing is saved: rollouts are used up in the iteration that collects them."""

    def __init__(self, mdp: MDP, states: int, runs: int, schedule: Floats | None = None) -> None:
        """The policy sees the first `states` states. `schedule` is that of `rollout_schedule`."""
        self.mdp, self._runs, self._schedule = mdp, runs, schedule
        self._length = 0 if schedule is None else len(schedule)
        self._available = torch.tensor(mdp.available[:states])  # [N, A]
        unseen = torch.tensor(mdp.available[states:]).double()
        self._unseen_policy = unseen / unseen.sum(-1, keepdim=True)  # [S - N, A]
        self._visits: Visits | None = None
        self._known: dict[str, Tensor] = {}

    def choices(self, runs: int) -> Choices:
        return Choices(self._available.expand(runs, -1, -1))

    def policy(self, actor: Actor, theta: Tensor) -> Tensor:
        """[B, S, A] the policies `theta` [B, P], on every state of the model."""
        return self.complete(actor.log_probs(theta, self.choices(len(theta))).exp())

    def complete(self, mass: Tensor) -> Tensor:
        """[B, S, A] from [B, N, A]."""
        return torch.cat([mass, self._unseen_policy.expand(len(mass), -1, -1)], dim=1)

    def values(self, policy: Tensor) -> Values:
        return evaluate(self.mdp, policy.detach().numpy())

    def request(self, parameters: Parameters, sampling: Sampling) -> Request:
        policy = TablePolicy(self.evaluate(parameters).mass[:, None].numpy())
        return Request(policy, np.full(self._runs, self._length))

    def learn(self, experience: Transitions, sampling: Sampling) -> None:
        assert self._schedule is not None
        state, action, _, next_state, age, *_ = experience
        totals = np.zeros((len(state), *self._available.shape, len(Visits._fields)))
        _tally(state, action, next_state, age, self._schedule, totals)
        self._visits = Visits(*torch.from_numpy(totals).unbind(-1))

    def evaluate(self, parameters: Parameters) -> ExactEvaluation:
        theta = parameters.theta
        known = self._update(parameters.actor, theta)
        zero = torch.zeros(len(theta), dtype=torch.float64)
        return ExactEvaluation(
            **{name: value for name, value in known.items() if name != "theta"},
            regime=Regime.EXACT,
            choices=self.choices(len(theta)),
            log_correction=0.0,
            gap_error=torch.zeros_like(known["q_b"]),
            gain_error=zero,
            bias_error=zero,
            td_error=zero,
            spread=zero,
            mixing_time=zero + self._length,
            visits=self._visits,
        )

    def _update(self, actor: Actor, theta: Tensor) -> dict[str, Tensor]:
        """Most runs of a grid settle early, so evaluate only those that have moved."""
        known = self._known
        if not known or known["theta"].shape != theta.shape:
            self._known = self._solve(actor, theta.clone())
        elif len(moved := (known["theta"] != theta).any(-1).nonzero()[:, 0]):
            fresh = self._solve(actor, theta[moved])
            self._known = {name: known[name].index_copy(0, moved, fresh[name]) for name in known}
        return self._known

    @torch.no_grad()
    def _solve(self, actor: Actor, theta: Tensor) -> dict[str, Tensor]:
        log_probs = actor.log_probs(theta, self.choices(len(theta)))
        values = self.values(self.complete(log_probs.exp()))
        fields = {"gain": values.gain, "bias": values.bias}
        for name in ("stationary", "deviation", "q_b", "q_1"):
            fields[name] = getattr(values, name)[:, : len(self._available)]
        exact = {name: torch.tensor(value) for name, value in fields.items()}
        return exact | {"theta": theta, "log_probs": log_probs}


def rollout_schedule(length: int, absorption_time: int, discount: float) -> Floats:
    """[T + 1, 4] each step's share of each of the `Visits`. The last stands for all later ones."""
    t, last = np.arange(length), length - 1
    mixed = t == last
    absorption = np.where(mixed, absorption_time + max(absorption_time - last, 0), 0)
    return np.stack(
        [
            mixed,
            np.where(mixed, -last, 1),
            np.where(mixed, absorption, t < absorption_time),
            np.where(mixed, 1, 1 - discount) * discount**t,
        ],
        axis=-1,
    )


@compiled
def _tally(state: Any, action: Any, next_state: Any, age: Any, schedule: Any, totals: Any) -> None:
    """Add to `totals` [B, N, A, 4] the mean over rollouts of each step's share.

    A Gymnasium rollout may end early. Termination takes its mass away for good, but a time limit
    only leaves fewer rollouts to average over (Kaplan and Meier's estimate).
    """
    for run in range(len(state)):
        seen, ended = np.zeros(len(schedule)), np.zeros(len(schedule))
        for step in range(state.shape[1]):
            seen[age[run, step]] += 1
            if next_state[run, step] == totals.shape[1]:
                ended[age[run, step]] += 1
        shares, alive = schedule.copy(), 1.0
        for t in range(len(schedule)):
            for k in range(4):
                shares[t, k] *= alive / max(seen[t], 1)
            alive *= 1 - ended[t] / max(seen[t], 1)
        for step in range(state.shape[1]):
            s, a, t = state[run, step], action[run, step], age[run, step]
            for k in range(4):
                totals[run, s, a, k] += shares[t, k]
