"""The critic for finite problems: q_b, q_1 and their standard errors, from rollouts alone."""

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.critics.counts import Counts, Sample
from nbwpg_torch.critics.critic import Critic, Evaluation
from nbwpg_torch.critics.exploration import Explorer
from nbwpg_torch.critics.lstd import Fit
from nbwpg_torch.critics.resolvent import RIDGE
from nbwpg_torch.critics.uncertainty import standard_errors
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.policies.actor import Actor, Choices
from nbwpg_torch.rollouts.experience import Sampler, Transitions

# The share of the start distribution that is spread over all states seen. A bias-optimal policy
# is optimal from every start, and a route cannot prove itself until its own states improve.
WIDENING = 0.01
_FEWEST_ROLLOUTS = 100  # however slowly a chain mixes, its start is still seen this often
_MOST_PAIRS = 2_000_000
_TERMINAL_ROW = ((0, 0), (0, 1), (0, 0))


class TabularCritic(Critic):
    saved = ("counts", "explorer")

    def __init__(self, sampler: Sampler, widening: float = WIDENING) -> None:
        if (pairs := sampler.available[0].size) > _MOST_PAIRS:
            raise InputError(
                f"Training allows {_MOST_PAIRS:,} state-action pairs, and this problem has "
                f"{pairs:,}. `nbwpg solve` takes larger models."
            )
        self._sampler, self._widening = sampler, widening
        self.counts = Counts(*sampler.available.shape)
        self.explorer = Explorer(*self.counts.shape)

    def behaviour(self, actor: Actor, theta: Tensor) -> Floats:
        policy = actor.log_probs(theta, self._choices()).exp().numpy()
        return self.explorer.behaviour(policy, self._sampler.available)

    def rollout_length(self, budget: int) -> Integers:
        return np.minimum(self.explorer.rollout_length[:, :-1], max(budget // _FEWEST_ROLLOUTS, 32))

    def learn(self, experience: Transitions) -> None:
        self.counts.add(experience)

    def evaluate(self, actor: Actor, theta: Tensor) -> Evaluation:
        choices, sample = self._choices(), Sample(self.counts)
        log_probs = actor.log_probs(theta, choices)
        fit = Fit(sample, np.pad(log_probs.numpy(), _TERMINAL_ROW))
        errors = standard_errors(fit)
        stationary, deviation = fit.weightings(sample.seen / sample.seen.sum(-1, keepdims=True))

        # The visits in excess of mu add up to a mixing time that periodic chains have too. And a
        # state that rollouts have reached but never left shows that they end too soon.
        mixing_time = np.maximum(abs(fit.deviation).sum(-1), abs(deviation).sum(-1))
        cut_short = (sample.reached & ~sample.seen)[:, :-1].any(-1)
        mixing_time = np.maximum(mixing_time, 2 * self.counts.oldest * cut_short)
        available = np.pad(self._sampler.available, _TERMINAL_ROW)
        self.explorer.update(fit, errors, available, mixing_time)

        resolution = RIDGE * sample.unit.ravel() * (1 + mixing_time)
        return Evaluation(
            choices=choices,
            log_probs=log_probs,
            log_correction=0.0,
            stationary=_by_state(fit.stationary).lerp(_by_state(stationary), self._widening),
            deviation=_by_state(fit.deviation).lerp(_by_state(deviation), self._widening),
            q_b=_by_state(fit.q_b),
            q_1=_by_state(fit.q_1),
            gap_error=_by_state(errors.gap),
            gain=torch.from_numpy(fit.gain),
            bias=torch.from_numpy(fit.bias),
            gain_error=torch.from_numpy(errors.gain + resolution),
            bias_error=torch.from_numpy(errors.bias + resolution * (1 + mixing_time)),
            td_error=torch.from_numpy(errors.td),
            mixing_time=torch.from_numpy(mixing_time),
        )

    def untried(self) -> int:
        sample = Sample(self.counts)
        missing = (sample.reached | sample.seen)[0, :, None] & ~sample.tried[0]
        return int((missing[:-1] & self._sampler.available[0]).sum())

    def _choices(self) -> Choices:
        return Choices(available=torch.from_numpy(self._sampler.available.copy()))


def _by_state(values: Floats) -> Tensor:
    """Without the terminal state, in which the policy never acts."""
    return torch.from_numpy(values[:, :-1])
