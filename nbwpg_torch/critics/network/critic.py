"""The critic for real-valued spaces: least-squares TD on learned features, for one run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.critics.critic import Critic, Evaluation
from nbwpg_torch.critics.network.features import Features
from nbwpg_torch.critics.network.values import LeastSquaresTD
from nbwpg_torch.mdp.model import Integers
from nbwpg_torch.policies.actor import Choices, Policies
from nbwpg_torch.policies.modules import Normaliser
from nbwpg_torch.policies.sampling import sample_actions
from nbwpg_torch.rollouts.continuous import Behaviour, ContinuousSampler, Segments

_WINDOW = 16_000  # steps of experience that are kept
_RECENT = 6_000  # of which the policy's gradient uses the latest
_LARGEST_RATIO = 2.0
_PERTURBATIONS = 16
_ROLLOUT_LENGTHS = (32, 1000)


class _Fit(NamedTuple):
    system: LeastSquaresTD
    weights: Tensor  # [F + 1, 2] for v_b and v_1
    log_probs: Tensor  # [T, L]
    ratio: Tensor  # [T, L]
    values: Tensor  # [T, L, 2] not yet centred
    td_error: Tensor  # [T, L, 2]


@dataclass(frozen=True)
class NetworkEvaluation(Evaluation):
    returns: Tensor  # [T * L, 2] what the features should predict
    episodic: bool
    random: torch.Generator  # a copy of the critic's, after this evaluation's draws


class NetworkCritic(Critic):
    saved = ("window", "features", "horizon", "informed")

    def __init__(
        self, sampler: ContinuousSampler, normaliser: Normaliser, discrete: bool, seed: int
    ) -> None:
        self._sampler, self._normaliser, self._discrete = sampler, normaliser, discrete
        self.window: list[Tensor] = []  # the fields of Segments
        self.features = Features(len(normaliser.mean), seed)
        self.horizon = _ROLLOUT_LENGTHS[1]
        self.informed = False  # whether any two steps have yet differed in reward or in ending

    def behaviour(self, policies: Policies) -> Behaviour:
        actor = policies.actor
        actor.assign(policies.theta[0])

        def act(observations: Any, available: Any, random: np.random.Generator) -> tuple[Any, Any]:
            outputs = actor.forward(observations)
            return sample_actions(outputs, available if self._discrete else None, random)

        return act

    def rollout_length(self, budget: int) -> Integers:
        return np.array([self.horizon])

    def learn(self, experience: Segments) -> None:
        self._normaliser.update(experience.observation.flatten(0, 1))
        kept = _WINDOW // self._sampler.copies
        joined = zip(self.window or [part[:0] for part in experience], experience, strict=True)
        self.window = [torch.cat(parts)[-kept:].clone() for parts in joined]
        reward = Segments(*self.window).reward
        self.informed |= bool(experience.absorbed.any() or (reward != reward[0, 0]).any())

    def values(self, policies: Policies, observations: Tensor) -> Tensor:
        """[N, 2] v_b and v_1. Each is centred by the gain of the problem that follows it."""
        fit = self._fit(policies)
        offsets = fit.system.gain(fit.system.solve(-fit.values))
        return fit.system.value(self._encode(observations), fit.weights) + offsets

    def evaluate(self, policies: Policies) -> NetworkEvaluation:
        window, fit = Segments(*self.window), self._fit(policies)
        system, advantage = fit.system, fit.system.advantage(fit.td_error)
        ratio, age = _recent(fit.ratio), _recent(window.age)
        stationary, deviation = _weightings(age, system.episodic)
        late = stationary > 0
        centred = _recent(advantage).clone()
        for part in (late, ~late):  # an advantage averages to zero under any state weighting
            centred[part] -= ratio[part] @ centred[part] / ratio[part].sum().clamp_min(1e-12)

        random = self.features.random.clone_state()
        bias, bias_error, gap_error = self._uncertain(fit, stationary, random)
        td_error = fit.td_error[..., 0].square().mean().sqrt()
        spread = fit.values.std((0, 1), correction=0)
        mixing_time = 2 * spread[1] / spread[0].clamp_min(1e-300)  # v_1 sums v_b while it fades

        return NetworkEvaluation(
            choices=Choices(
                _recent(window.available)[None], _recent(window.observation), _recent(window.action)
            ),
            log_probs=_recent(fit.log_probs)[None, :, None],
            log_correction=(ratio.clamp_min(1e-300).log() - _recent(fit.log_probs))[None, :, None],
            stationary=stationary[None],
            deviation=deviation[None],
            q_b=centred[None, :, :1],
            q_1=centred[None, :, 1:],
            gap_error=_recent(gap_error)[None, :, None],
            gain=(stationary @ _recent(window.reward))[None],
            bias=bias[None] * self.informed,
            gain_error=(td_error * stationary.square().sum().sqrt())[None],
            bias_error=bias_error[None],
            spread=td_error[None],
            td_error=td_error[None],
            mixing_time=mixing_time[None],
            returns=(fit.values + advantage).flatten(0, 1),
            episodic=system.episodic,
            random=random,
        )

    def adapt(self, at: NetworkEvaluation) -> None:
        window = Segments(*self.window)
        self.features.random.set_state(at.random.get_state())
        self.features.learn(self._normaliser(window.observation.flatten(0, 1)), at.returns)
        self._choose_horizon(window, at.episodic, float(at.mixing_time))

    def _fit(self, policies: Policies) -> _Fit:
        window = Segments(*self.window)
        flat = Segments(*(part.flatten(0, 1) for part in window))
        choices = Choices(flat.available[None], flat.observation, flat.action)
        log_probs = policies.actor.log_probs(policies.theta, choices).view_as(window.log_prob)
        ratio = (log_probs - window.log_prob).exp().clamp_max(_LARGEST_RATIO)
        features = self._encode(window.observation)
        system = LeastSquaresTD(window, features, self._encode(window.next_observation), ratio)
        reward = window.reward[..., None]
        if not self.informed:  # with nothing to learn from yet, head for the least familiar states
            reward = self._normaliser(window.observation).square().mean(-1, keepdim=True)
        first = system.solve(reward)
        v_b = system.value(features, first)
        weights = torch.cat([first, system.solve(-v_b)], dim=-1)
        td_error = system.td_error(torch.cat([reward, -v_b], dim=-1), weights)
        return _Fit(system, weights, log_probs, ratio, system.value(features, weights), td_error)

    def _uncertain(
        self, fit: _Fit, stationary: Tensor, random: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The bias, its standard error, and [T, L] those of the advantages.

        The errors come from refitting with the TD errors' signs drawn at random.
        """
        window, shape = Segments(*self.window), (*fit.ratio.shape, _PERTURBATIONS)
        signs = torch.randint(2, shape, generator=random) * 2 - 1
        shifts = fit.system.solve(fit.td_error[..., :1] * signs)
        moved = fit.system.value(self._encode(window.observation), shifts)
        values = torch.cat([fit.values[..., :1], moved], dim=-1)
        at_start = values[window.age == window.age.min()]  # the window may hold no age of 0
        bias = at_start.mean(0) - stationary @ _recent(values)
        variance = bias[1:].square().mean() + at_start[:, 0].var(correction=0) / len(at_start)
        return bias[0], variance.sqrt(), fit.system.td_error(0.0, shifts).square().mean(-1).sqrt()

    def _encode(self, observations: Tensor) -> Tensor:
        return self.features(self._normaliser(observations))

    def _choose_horizon(self, window: Segments, episodic: bool, mixing_time: float) -> None:
        """Let episodes run their course; otherwise restart well after the chain has mixed."""
        if episodic or self._sampler.has_time_limit:
            self.horizon = _ROLLOUT_LENGTHS[1]
        elif window.age.max() + 1 >= self.horizon:
            self.horizon = int(np.clip(10 * mixing_time, *_ROLLOUT_LENGTHS))


def _recent(values: Tensor) -> Tensor:
    """[N, ...] the latest steps of `values` [T, L, ...]."""
    return values.flatten(0, 1)[-_RECENT:]


def _weightings(age: Tensor, episodic: bool) -> tuple[Tensor, Tensor]:
    """[N] mu from the second half of the rollouts, and H[s0] as all visits less T * mu."""
    late = (age >= (age.max() + 1) // 2).double()
    stationary = torch.zeros_like(late) if episodic else late / late.sum()
    return stationary, (1 - len(age) * stationary) / (age == 0).sum().clamp_min(1)
