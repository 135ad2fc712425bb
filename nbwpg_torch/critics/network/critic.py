"""The critic for vectors: least-squares TD on learned features, for one run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from nbwpg_torch.critics.critic import Critic, Evaluation, Levels
from nbwpg_torch.critics.network.features import Features
from nbwpg_torch.critics.network.novelty import novelty
from nbwpg_torch.critics.network.regimes import LOW_NOISE, Choice, Regimes
from nbwpg_torch.critics.network.twins import Twins
from nbwpg_torch.critics.network.values import Caution, LeastSquaresTD
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.policies.actor import Policies, SampledChoices
from nbwpg_torch.policies.parts import distribution_of
from nbwpg_torch.rollouts.calendar import seasonal_part
from nbwpg_torch.rollouts.collector import Behaviour, Collector
from nbwpg_torch.rollouts.experience import Steps

MOST_ENTRIES = 20_000_000  # in the observations or the masks of a batch
# Small batches are topped up with older steps: for the values, and for the policy's gradient.
_WINDOW, _RECENT = 16_000, 6_000
_MOST_ROWS, _FEWEST_STEPS = 300_000, 1000  # in the window, where each step has many rows
_LARGEST_RATIO = 2.0
_SHORTEST_VALUE_TRACE = 0.6
# Without noise, and amid it. There the last values steady the fit, so the ridge can be slight. It
# must be: in a slow chain, the differences that decide an action are a tiny part of the values.
_INERTIA, _RIDGE = (0.002, 0.15), (1e-4, 3e-7)
_MOST_TWINS, _FEWEST_GROUPS = 8, 4
_TWINS_TRIAL, _LITTLE_SHARED = 0.3, 0.85  # a share of the run, and of the variance
_FIRST_ROLLOUT = 128
# In this share of a run, rollouts are cut short if rewards fall with age by this correlation.
_LEASHED, _RUNAWAY, _SHORTEST_LEASH = 0.3, 0.6, 16
_LEAST_HORIZON = 200  # steps over which the values look ahead, however short the rollouts
_LIVES = (100, 1000)  # the most steps of reward that an ending costs, as a run begins and ends
_HOPE = 3.0  # at first, a policy that loses reward is expected to win this many times more


class Fit(NamedTuple):
    """The values at the window's N steps. Pairs of columns are for the bias and the next term."""

    values: Floats  # [N, 2] v_b and v_1
    advantages: Floats  # [N, 2]
    returns: Floats  # [N, 2] what the features should predict
    td_error: Floats  # [N] of v_b
    noise: Floats  # [N] its usual size there
    at_start: float  # v_b
    ending: float  # what one costs
    mixing_time: float
    noisy: float  # 1 if the TD errors are the environment's noise, and 0 if the values are at fault
    ridge: float  # that it was fitted with
    left: float  # the share of the TD errors' variance that twins do not have in common
    shrunk: float  # and that of the advantages' mean size


@dataclass(frozen=True)
class NetworkEvaluation(Evaluation):
    fit: Fit


class NetworkCritic(Critic):
    saved = (
        "features",
        "steps",
        "fresh",
        "mixing_time",
        "regimes",
        "extremes",
        "left",
        "tries_twins",
        "leash",
    )

    def __init__(
        self,
        sampler: Collector,
        spaces: Spaces,
        width: int,
        budget: int,
        seed: int,
        has_luck: bool = False,
    ) -> None:
        self._sampler, self.budget = sampler, budget
        self._distribution = distribution_of(spaces)
        self._kept = min(_WINDOW, MOST_ENTRIES // (spaces.observation_size + spaces.action_count))
        self.features, self._rows = Features(spaces, width, seed), spaces.rows
        if spaces.layout:
            self._kept = min(self._kept, max(_MOST_ROWS // spaces.rows, _FEWEST_STEPS))
        self.window: Steps | None = None
        self.steps = self.fresh = 0  # in all, and in the last batch
        self.mixing_time, self.regimes = 0.0, Regimes(self._distribution)
        self.extremes = [0.0, 0.0]  # the least and the most of the late TD errors
        self.tries_twins = has_luck
        self.leash = 0  # the longest rollout, while the policy is or has lately been unstable
        self.left = 1.0  # as in the last fit

    @property
    def has_table(self) -> bool:
        return False

    def behaviour(self, policies: Policies) -> Behaviour:
        act, draw = policies.actor.acting(policies.theta[0]), self._distribution.draw
        return lambda seen, mask, random: draw(act(seen), mask, random)

    def rollout_length(self, budget: int) -> Integers:
        """[L] each rollout is about twice as long as the last, so no chain is too slow for them.

        An early policy that lets a queue grow without end is cut short. The copies are out of step
        with each other, and where nothing else restarts them, a quarter keep visiting the start.
        """
        sampler = self._sampler
        limit = sampler.envs.time_limit  # its author knows how long the task takes to unfold
        least = min(limit, _LIVES[1]) if limit else _FIRST_ROLLOUT
        usual = max(least, self.steps / sampler.copies / 2)
        usual = min(usual, self.leash or usual)
        lengths = usual * np.linspace(0.6, 1.4, -(-sampler.copies // sampler.twins))
        if not (limit or sampler.episodes.ended):
            lengths[1::4] = lengths[1::4].clip(max=max(32, 10 * self.mixing_time))
        return lengths.astype(np.int64).repeat(sampler.twins)[: sampler.copies]

    def twins(self, progress: float) -> int:
        """They are tried where there is luck, and given up if they turn out not to share it."""
        sampler = self._sampler
        if progress > _TWINS_TRIAL and sampler.twins > 1 and self.left > _LITTLE_SHARED:
            self.tries_twins = self.regimes.correlation > LOW_NOISE  # then the values are at fault
        suits = self.tries_twins and not (
            self.regimes.is_body or sampler.has_calendar or sampler.ignores_seed
        )
        return int(np.clip(sampler.copies // _FEWEST_GROUPS, 1, _MOST_TWINS)) if suits else 1

    def learn(self, experience: Steps) -> None:
        if not self.steps:
            self.regimes.see_first(experience.last(_RECENT))
        self.fresh = len(experience.reward)
        self.leash = self._leash(experience) if self._rows > 1 else 0
        self.steps += self.fresh
        self.features.restandardise(experience.observation, not self._sampler.has_calendar)
        if self.window is not None and self.fresh < self._kept:
            experience = Steps.joined(self.window.last(self._kept - self.fresh), experience)
        self.window = experience
        self.regimes.see(
            self._priced(), self._sampler.episodes.terminated, self.steps / self.budget
        )

    def evaluate(self, policies: Policies) -> NetworkEvaluation:
        steps = self._priced()
        # The ratio of a whole action with many parts is too wild to carry old steps over.
        parts = self._distribution.parts
        recent = slice(-(self.fresh if parts > 1 else max(self.fresh, _RECENT)), None)
        scored = steps.take(recent) if parts > 1 else steps
        columns = scored.available[None], scored.observation, scored.action
        available, observations, actions = map(torch.from_numpy, columns)
        choices = SampledChoices(
            available,
            observations=observations,
            actions=actions,
            distribution=self._distribution,
            rows=self._rows,
        )
        log_probs = policies.actor.log_probs(policies.theta, choices)
        log_ratio = np.zeros(len(steps.age))
        if parts == 1:
            log_ratio = (log_probs.numpy().ravel() - steps.log_prob).clip(
                -50, np.log(_LARGEST_RATIO)
            )
        choice = self.regimes.choose(steps.last(_RECENT), self.mixing_time)
        fit = self._fit(steps, np.exp(log_ratio), choice)

        latest, lasting, td_error = steps.take(recent), _share_lasting(steps), fit.td_error.std()
        late, rollouts = _after_mixing(latest, fit.mixing_time)
        stationary = lasting * late / max(steps.duration.mean(), 1e-300)
        gain = stationary @ latest.reward
        bias = lasting * (fit.at_start - late @ fit.values[recent, 0]) + (1 - lasting) * fit.ending
        estimates = {
            "log_correction": log_ratio[recent, None] - log_probs[0, recent].numpy(),
            "stationary": stationary,
            "deviation": (1 - len(late) * lasting * late) / rollouts,  # all visits, less T mu
            "q_b": fit.advantages[recent, :1],
            "q_1": fit.advantages[recent, 1:],
            "gap_error": fit.noise[recent, None],
            "gain": gain,
            "bias": bias * (not self.regimes.exploring),
            "gain_error": td_error * np.linalg.norm(stationary),
            "bias_error": td_error * (1 + fit.mixing_time) / len(steps.age) ** 0.5,  # roughly
            "spread": stationary @ abs(latest.reward - gain * latest.duration),
            "td_error": td_error,
            "mixing_time": fit.mixing_time,
        }
        tensors = {name: torch.tensor(np.array(x, float))[None] for name, x in estimates.items()}
        return NetworkEvaluation(
            choice.regime, choices[recent], log_probs[:, recent], **tensors, fit=fit
        )

    def adapt(self, at: NetworkEvaluation) -> None:
        assert self.window is not None
        seen = self.window.observation
        self.features.learn(seen, torch.from_numpy(at.fit.returns))
        self.features.remember(seen, torch.from_numpy(at.fit.values), at.fit.ridge)
        weight = max(0.2, self.fresh / self.steps)  # the first batch replaces the guess
        self.regimes.see_errors(at.fit.td_error, weight, self._sampler.twins)
        self.mixing_time, self.left = float(at.mixing_time), float(at.fit.left)
        if self.steps > self.budget / 2 and not self.regimes.exploring:
            # An action that the policy all but avoids says nothing of the one that it will take.
            log_prob, errors = self.window.log_prob[-self.fresh :], at.fit.td_error[-self.fresh :]
            errors = errors[log_prob >= np.quantile(log_prob, 0.05)]
            least, most = self.extremes
            self.extremes = [
                min(least, float(errors.min(initial=0))),
                max(most, float(errors.max(initial=0))),
            ]

    def levels(self, policies: Policies) -> Levels:
        """Plain means over the last batch, in which the policy still drew its actions."""
        assert self.window is not None
        steps = self.window.last(self.fresh)
        if totals := _share_lasting(steps) < 0.5:
            unit = steps.absorbed.sum()
        else:
            steps = steps.take(_after_mixing(steps, self.mixing_time)[0] > 0)
            unit = max(steps.duration.sum(), 1e-300)
        columns, count = np.c_[steps.reward, steps.measures], len(steps.reward)
        return Levels(
            columns.sum(0) / unit, columns.std(0) * count**0.5 / unit, count / unit, totals
        )

    def surprises(self, at: Evaluation) -> list[tuple[float, float]]:
        return [(-self.extremes[0], self.extremes[1])]

    def state_dict(self) -> dict[str, Any]:
        kept = () if self.window is None else self.window.last(self._kept)
        return super().state_dict() | {"window": [torch.tensor(column) for column in kept]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.window = (
            Steps(*(part.numpy() for part in state["window"])) if state["window"] else None
        )

    def _leash(self, steps: Steps) -> int:
        """Among many rows, some run away under the first policies, and would drown all the rest."""
        going = steps.take(steps.age >= _SHORTEST_LEASH // 4)
        if (
            self.steps > _LEASHED * self.budget
            or len(going.age) < 2
            or not np.ptp(going.reward) * np.ptp(going.age)
        ):
            return 0
        if np.corrcoef(going.age, going.reward)[0, 1] < -_RUNAWAY:
            return max(min(self.leash or _FIRST_ROLLOUT, _FIRST_ROLLOUT) // 4, _SHORTEST_LEASH)
        return int(self.leash * 1.25)

    def _priced(self) -> Steps:
        steps = self.window
        assert steps is not None
        if not self.prices.any():
            return steps
        return steps._replace(reward=steps.reward - steps.measures @ self.prices)

    def _fit(self, steps: Steps, ratio: Floats, choice: Choice) -> Fit:
        # An ending leads back to the start, at the cost of a whole episode's return.
        start = self.features(self._sampler.starts).mean(0, keepdim=True)
        breaks = self.features(steps.next_observation[~steps.follows])
        breaks[torch.from_numpy(steps.absorbed[~steps.follows])] = start
        ending = _ending_cost(steps, self.steps / self.budget)
        reward = steps.reward - ending * steps.absorbed
        if self._sampler.has_calendar and not steps.absorbed.any():
            reward = reward - seasonal_part(reward, steps.duration, steps.age)
        if self.regimes.exploring:
            reward = novelty(steps, self.features.normaliser)

        (_, trace, noisy), value_trace = choice, max(choice.trace, _SHORTEST_VALUE_TRACE)
        features, caution = (
            self.features(steps.observation),
            _caution(steps, noisy, self.leash),
        )
        count = self._sampler.twins
        twins = Twins(steps.luck, count, self.left) if count > 1 else None
        system = LeastSquaresTD(steps, features, breaks, ratio, value_trace, caution, twins)
        weights, td_b = system.solve(reward, self.features.prior[:, 0])
        v_b = system.value(weights)
        next_weights, td_1 = system.solve(-v_b * steps.duration, self.features.prior[:, 1])
        values = np.c_[v_b, system.value(next_weights)]

        def ahead(length: float) -> Floats:
            return np.c_[system.advantage(td_b, length), system.advantage(td_1, length)]

        # Where the environment's noise outweighs the values' errors, it differs widely by state.
        size = abs(td_b).mean() + 1e-300
        noise = size * (system.typical(abs(td_b)) / size).clip(0.3, 10) ** noisy
        advantages, surplus, left = ahead(trace), ahead(value_trace), 1.0
        before = abs(advantages[:, 0] / noise).mean()
        if twins:
            advantages, surplus = (twins.less_luck(x, noise) for x in (advantages, surplus))
            own = twins.less_luck(td_b[:, None], noise)[:, 0]
            left = (own / noise).var() / max((td_b / noise).var(), 1e-300)
        # v_1 sums v_b for as long as it takes to fade.
        mixing_time = 2 * values[:, 1].std() / max(v_b.std() * steps.duration.mean(), 1e-300)
        return Fit(
            values=values,
            advantages=advantages,
            returns=values + surplus,
            td_error=td_b,
            noise=noise,
            at_start=system.value(weights, start)[0],
            ending=ending,
            mixing_time=mixing_time,
            noisy=noisy,
            ridge=caution.ridge,
            left=left,
            shrunk=abs(advantages[:, 0] / noise).mean() / before if before else 1.0,
        )


def _caution(steps: Steps, noisy: float, leash: int) -> Caution:
    return Caution(
        slowest=1 / (leash or max(int(steps.age.max()) + 1, _LEAST_HORIZON)),
        inertia=(1 - noisy) * _INERTIA[0] + noisy * _INERTIA[1],
        ridge=_RIDGE[0] ** (1 - noisy) * _RIDGE[1] ** noisy,
    )


def _ending_cost(steps: Steps, progress: float) -> float:
    """An episode's total reward is g / rho, where rho is the rate of endings on the chain that
    restarts. Its gradient is that of g - (g / rho) rho, so each ending costs g / rho.

    As endings become rare that grows without bound, and one of them would decide the step. The
    bound starts low, or a policy would learn to stand still before it has learned to move.
    """
    life = len(steps.reward) / max(steps.absorbed.sum(), 1)
    first, last = _LIVES[0], max(_LIVES[1], steps.age.max() + 1)
    pay = steps.reward.mean()
    if pay < 0:  # where some steps do pay, a clumsy policy must not learn to end it all
        pay += _HOPE * max(1 - progress, 0) * (steps.reward.clip(0) * ~steps.absorbed).mean()
    return float(pay * min(life, first * (last / first) ** progress))


def _share_lasting(steps: Steps) -> float:
    """Of the rollouts that are over, those that were cut short while the task went on."""
    return float(1 - steps.absorbed.sum() / max((steps.absorbed | steps.cut).sum(), 1))


def _after_mixing(steps: Steps, mixing_time: float) -> tuple[Floats, float]:
    """[N] equal weights on the steps that stand for mu, and how many rollouts the rest make."""
    warm = min((steps.age.max() + 1) // 2, max(16, 5 * mixing_time))
    late = steps.age >= warm
    return late / late.sum(), max((steps.age == 0).sum(), (~late).sum() / max(warm, 1), 1)
