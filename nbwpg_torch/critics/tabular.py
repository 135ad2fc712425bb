"""The critic for finite problems: q_b, q_1 and their standard errors, from rollouts alone."""

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from nbwpg_torch.critics.counts import Counts, Sample
from nbwpg_torch.critics.critic import Critic, Evaluation
from nbwpg_torch.critics.exploration import Explorer
from nbwpg_torch.critics.lstd import RIDGE, System
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.actor import Actor, Choices
from nbwpg_torch.rollouts.experience import Sampler, Transitions

_PERTURBATIONS = 32
_FEWEST_ROLLOUTS = 100  # however slowly a chain mixes, its start is still seen this often
# The share of the start distribution that is spread over all states seen. A bias-optimal policy
# is optimal from every start, and a route cannot prove itself until its own states improve.
WIDENING = 0.01


class TabularCritic(Critic):
    saved = ("counts", "explorer")

    def __init__(self, sampler: Sampler, widening: float = WIDENING) -> None:
        self._sampler, self._widening = sampler, widening
        self.counts = Counts(*sampler.available.shape)
        self.explorer = Explorer(*self.counts.shape)
        self._signs = _signs(*self.counts.shape[1:])

    def behaviour(self, actor: Actor, theta: Tensor) -> Floats:
        policy = actor.log_probs(theta, self._choices()).exp().numpy()
        return self.explorer.behaviour(policy, self._sampler.available)

    def rollout_length(self, budget: int) -> Integers:
        return np.minimum(self.explorer.rollout_length, max(budget // _FEWEST_ROLLOUTS, 32))

    def learn(self, experience: Transitions) -> None:
        self.counts.add(experience)

    def evaluate(self, actor: Actor, theta: Tensor) -> Evaluation:
        choices, sample = self._choices(), self.counts.sample()
        log_probs = actor.log_probs(theta, choices)
        available = np.pad(self._sampler.available, ((0, 0), (0, 1), (0, 0)))
        tried, seen = sample.visits > 0, sample.visits.any(-1)
        logits = np.pad(log_probs.numpy(), ((0, 0), (0, 1), (0, 0)))
        policy = softmax(np.where(tried, logits, -1e300), axis=-1) * tried

        system = System(sample, policy)
        stationary, deviation = system.weightings(sample.start)
        spread_stationary, spread_deviation = system.weightings(seen / seen.sum(-1, keepdims=True))

        def centre(values: Floats) -> Floats:
            return values - (stationary * values).sum(-1, keepdims=True)

        reward = sample.mean(sample.reward)
        state_reward = np.where(seen, (policy * reward).sum(-1), sample.lowest_reward[:, None])
        state_reward[:, -1] = 0.0
        gain = (stationary * state_reward).sum(-1) / stationary.sum(-1)
        v_b = centre(system.values(state_reward - gain[:, None]))
        v_1 = centre(system.values(-v_b))
        q_b = reward - gain[:, None, None] + sample.next_value(v_b)
        q_1 = sample.next_value(v_1) - v_b[..., None]

        # An untried action ranks last until the explorer has tried it.
        unit = sample.reward_range[:, None, None]
        q_b, q_1 = _settle(q_b, tried, unit), _settle(q_1, tried, unit)
        q_b -= np.where(tried, 0.0, unit + np.ptp(q_b, axis=-1, keepdims=True))

        # Standard errors, by the delta method. Each variance allows for one unseen outcome.
        visits = np.maximum(sample.visits, 1)
        noise = sample.mean(sample.reward_variance) + unit**2 / visits
        backup = sample.reward + v_b.flat[sample.successor]
        backup_variance = (sample.variance(backup) + noise) / visits
        source = sample.pair // sample.shape[-1]
        effect = (
            deviation.flat[source] * backup + stationary.flat[source] * v_1.flat[sample.successor]
        )
        effect_variance = (sample.variance(effect) + deviation[..., None] ** 2 * noise) / visits
        bias = (sample.start * v_b).sum(-1)
        start_variance = (sample.start * (v_b - bias[:, None]) ** 2).sum(-1)
        gain_variance = ((stationary[..., None] * policy) ** 2 * backup_variance).sum((1, 2))
        bias_variance = (policy**2 * effect_variance).sum((1, 2))
        bias_variance += start_variance / self.counts.starts.sum(-1)
        gap_error = self._gap_error(sample, system, policy, q_b, np.sqrt(backup_variance)) * tried

        mixing_time = np.maximum(abs(deviation).sum(-1), abs(spread_deviation).sum(-1))
        # A state that rollouts have reached but never left shows that they end too soon.
        reached = np.bincount(sample.successor, minlength=seen.size).reshape(seen.shape) > 0
        cut_short = (reached & ~seen)[:, :-1].any(-1)
        mixing_time = np.maximum(mixing_time, 2 * self.counts.oldest * cut_short)
        self.explorer.update(sample, available, q_b, gap_error, backup_variance, mixing_time)
        resolution = RIDGE * sample.reward_range * (1 + mixing_time)
        td_squares = (sample.visits * sample.variance(backup)).sum((1, 2))

        def widen(narrow: Floats, spread: Floats) -> Tensor:
            return torch.from_numpy((narrow + self._widening * (spread - narrow))[:, :-1])

        return Evaluation(
            choices=choices,
            log_probs=log_probs,
            log_correction=0.0,
            stationary=widen(stationary, spread_stationary),
            deviation=widen(deviation, spread_deviation),
            q_b=torch.from_numpy(q_b[:, :-1]),
            q_1=torch.from_numpy(q_1[:, :-1]),
            gap_error=torch.from_numpy(gap_error[:, :-1]),
            gain=torch.from_numpy(gain),
            bias=torch.from_numpy(bias),
            gain_error=torch.from_numpy(np.sqrt(gain_variance) + resolution),
            bias_error=torch.from_numpy(np.sqrt(bias_variance) + resolution * (1 + mixing_time)),
            td_error=torch.from_numpy(np.sqrt(td_squares / sample.visits.sum((1, 2)))),
            mixing_time=torch.from_numpy(mixing_time),
        )

    def _choices(self) -> Choices:
        return Choices(available=torch.from_numpy(self._sampler.available.copy()))

    def _gap_error(
        self, sample: Sample, system: System, policy: Floats, q_b: Floats, backup_error: Floats
    ) -> Floats:
        """[B, S, A] perturb every backup by its standard error, and see how far the gaps move."""
        shock = backup_error[..., None] * self._signs  # [B, S, A, K]
        moved = shock + sample.next_value(system.values((policy[:, :, None] @ shock)[:, :, 0]))
        run, state = np.indices(sample.shape[:2], sparse=True)
        moved -= moved[run, state, q_b.argmax(-1)][:, :, None]
        return np.sqrt(np.einsum("bsak,bsak->bsa", moved, moved))


def _signs(states: int, actions: int) -> Floats:
    """[S, A, K] perturbations whose covariance is the identity: exactly so in small problems."""
    pairs = states * actions
    if pairs <= _PERTURBATIONS:
        return np.eye(pairs).reshape(states, actions, pairs)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (states, actions, _PERTURBATIONS))
    return signs / np.sqrt(_PERTURBATIONS)


def _settle(q: Floats, tried: Flags, unit: Floats) -> Floats:
    """Give the state's best value to untried actions, and to those only rounding error below."""
    best = np.where(tried, q, -np.inf).max(-1, keepdims=True)
    best[np.isinf(best)] = 0.0
    return np.where(tried & (best - q > 1e-10 * (abs(best) + unit)), q, best)
