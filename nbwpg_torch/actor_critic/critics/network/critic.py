"""The critic for vectors: least-squares TD on learned features, for one run."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Critic, Evaluation, Levels, Request, Sampling
from nbwpg_torch.actor_critic.critics.network.by_row import ByRow
from nbwpg_torch.actor_critic.critics.network.common_noise import CommonNoise
from nbwpg_torch.actor_critic.critics.network.events import Events, may_have_events
from nbwpg_torch.actor_critic.critics.network.features import Features
from nbwpg_torch.actor_critic.critics.network.fit import Fit, Reduction, fit_values
from nbwpg_torch.actor_critic.critics.network.lengths import next_cap, rollout_lengths
from nbwpg_torch.actor_critic.critics.network.long_run import (
    after_mixing,
    ending_cost,
    share_lasting,
)
from nbwpg_torch.actor_critic.critics.network.regimes import Choice, Regimes
from nbwpg_torch.actor_critic.critics.network.runaways import Runaways
from nbwpg_torch.actor_critic.critics.network.seasons import seasonal_part
from nbwpg_torch.actor_critic.critics.network.transience import evened, moves
from nbwpg_torch.actor_critic.critics.network.window import Window
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.network import EXPLORED, ExploringPolicy, NetworkPolicy
from nbwpg_torch.policies.networks.actor import Parameters, SampledChoices
from nbwpg_torch.policies.policy import Visited


@dataclass(frozen=True)
class NetworkEvaluation(Evaluation):
    fit: Fit
    emphasis: Tensor  # [1, N, 1] each sample's weight in the step
    commits: Tensor  # [1, N, 1] 1 at the steps that cannot be undone
    explored: Tensor  # [1, N, 1] the actions that were drawn at random, and not by the policy
    effects: Floats | None  # of the rows on each other, while each answers for its own reward


class NetworkCritic(Critic):
    saved = (
        *("features", "regimes", "steps", "mixing_time", "extremes", "left", "length_cap"),
        *("starts", "group_size", "has_calendar", "runaways"),
    )

    def __init__(
        self,
        spaces: Spaces,
        width: int,
        budget: int,
        seed: int,
        is_random: bool,
        by_row: ByRow | None = None,
    ) -> None:
        self._spaces, self._distribution, self._budget = spaces, distribution_of(spaces), budget
        self._rows, self._new_features = spaces.rows, partial(Features, spaces, width, seed)
        self.features, self.by_row = self._new_features(bool(by_row)), by_row
        self.window, self.steps = Window(spaces, bool(by_row)), 0
        self.mixing_time, self.regimes = 0.0, Regimes(self._distribution, spaces.rows)
        self.extremes = [0.0, 0.0]  # the least and the most of the late TD errors
        self.events = (
            Events(spaces) if is_random and may_have_events(spaces) and not by_row else None
        )
        self.length_cap = 0  # of rollouts, while the policy is or has lately been unstable
        self.runaways = Runaways()
        self.left = 1.0  # the share of the noise that variance reduction left, in the last fit
        # How the last batch was sampled.
        self.starts, self.group_size, self.has_calendar = np.zeros((0, 0)), 1, False

    @property
    def has_table(self) -> bool:
        return False

    @property
    def _progress(self) -> float:
        return self.steps / self._budget

    @property
    def _events(self) -> Events | None:
        """The model of them, once it has had time to learn, or to show that it does not suit."""
        is_due = self.steps > tuning.EVENTS_TRIAL * self._budget and self.group_size == 1
        return self.events if is_due else None

    def request(self, parameters: Parameters, sampling: Sampling) -> Request:
        # Events take out more noise than common random numbers can, but follow a policy slowly.
        group_size = 1 if self.events and not sampling.lowered else sampling.group_on_offer
        regime = self._choice().regime if self.window.steps else Regime.NOVELTY
        lengths = rollout_lengths(
            sampling, group_size, self.steps, self.mixing_time, self.length_cap, regime
        )
        lengths = self.runaways.shortened(lengths)
        # A random action is set aside by its ratio, which an action with many parts does not have.
        is_simple = self._distribution.parts == 1 and not self._distribution.amounts
        kind = ExploringPolicy if regime is Regime.TRANSIENT and is_simple else NetworkPolicy
        return Request(kind(parameters, self._spaces, draws=True), lengths, group_size)

    def learn(self, experience: Steps, sampling: Sampling) -> None:
        self.starts, self.group_size = sampling.starts, sampling.group_size
        self._budget, self.has_calendar = sampling.budget, sampling.traits.has_calendar
        self._watch_stability(experience, sampling)
        if self.events and (self.has_calendar or not self.events.learn(experience)):
            self.events = None
        self.steps += len(experience.reward)
        if self.by_row and self.by_row.rows_interact:
            self._pool_rows()
        self.features.restandardise(self._inputs(experience.observation), not self.has_calendar)
        (self.window.spread if self._events else self.window.top_up)(experience)
        self.regimes.see(self._priced(), sampling.traits.episodes.terminated, self._progress)
        self.regimes.see_starts(experience, sampling, self._progress, self.mixing_time)

    def evaluate(self, parameters: Parameters) -> NetworkEvaluation:
        steps = self._priced()
        # The ratio of a whole action with many rows is too wild to carry old steps over.
        parts = self._distribution.parts if self._rows > 1 else 1
        topped_up = len(steps.age) if self._events else tuning.RECENT * (parts == 1)
        recent = slice(-max(self.window.fresh, topped_up), None)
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
        log_probs = parameters.actor.log_probs(parameters.theta, choices)
        log_ratio = np.zeros(len(steps.age))
        if parts == 1:
            log_ratio = (log_probs[0].sum(-1).numpy() - steps.log_prob).clip(
                -50, np.log(tuning.LARGEST_RATIO)
            )
        choice, ending = self._choice(), ending_cost(steps, self._progress)
        fit = self._fit(steps, np.exp(log_ratio), choice, ending)
        fit = fit.summed(self.by_row) if self.by_row else fit

        latest, lasting, td_error = steps.take(recent), share_lasting(steps), fit.td_error.std()
        late, rollouts = after_mixing(latest, fit.mixing_time)
        stationary = lasting * late / max(steps.duration.mean(), 1e-300)
        gain = stationary @ latest.reward
        bias = lasting * (fit.at_start - late @ fit.values[recent, 0]) + (1 - lasting) * ending
        one_way = self.regimes.transience.one_way * (choice.regime is Regime.TRANSIENT)
        estimates = {
            "log_correction": log_ratio[recent, None] - log_probs[0, recent].numpy(),
            "stationary": stationary,
            "deviation": (1 - len(late) * lasting * late) / rollouts,  # all visits, less T mu
            "q_b": fit.advantages[recent, :1],
            "q_1": fit.advantages[recent, 1:],
            "gap_error": fit.noise[recent, None],
            "emphasis": evened(latest.observation[:, one_way])[:, None],
            "commits": moves(latest, self.starts, one_way).any(1, keepdims=True),
            "gain": gain,
            "bias": bias * (not self.regimes.exploring),
            "gain_error": td_error * np.linalg.norm(stationary),
            "bias_error": td_error * (1 + fit.mixing_time) / len(steps.age) ** 0.5,  # roughly
            "spread": stationary @ abs(latest.reward - gain * latest.duration),
            "td_error": td_error,
            "mixing_time": fit.mixing_time,
        }
        effects = None
        if self.by_row and fit.rows:
            own = self.by_row.apart(np.c_[fit.rows.advantages, fit.rows.noise])[recent]
            effects = self.by_row.effects(own[..., 0], parameters, choices)
            for k, name in enumerate(("q_b", "q_1", "gap_error")):  # a gate answers for them all
                estimates[name] = np.hstack([own[..., k], estimates[name]])[:, :parts]
        tensors = {name: torch.tensor(np.array(x, float))[None] for name, x in estimates.items()}
        tensors["explored"] = torch.from_numpy(latest.log_prob == EXPLORED)[None, :, None]
        return NetworkEvaluation(
            choice.regime,
            choices[recent],
            log_probs[:, recent],
            **tensors,
            fit=fit,
            effects=effects,
        )

    def adapt(self, at: NetworkEvaluation) -> None:
        # Rewards that never vary show nothing. The policy may be avoiding all the states in which
        # they do, and what was learned of those is needed when it next strays into one.
        if not at.fit.values.any() and self.features.prior.any():
            return
        steps, fresh = self._priced(), self.window.fresh
        seen, fit = self._inputs(steps.observation), at.fit.rows or at.fit
        # Amid noise the values move slowly, unless the batch is large.
        news = np.clip(fresh / tuning.RECENT, tuning.LEAST_NEWS, 1) ** at.fit.noisy
        self.features.learn(seen, torch.from_numpy(fit.returns), fit.focus, news)
        self.features.remember(seen, torch.from_numpy(fit.values), fit.ridge)
        if self.by_row and at.effects is not None:
            self.by_row.see(at.effects)
        weight = max(tuning.REGIME_PACE, fresh / self.steps)  # the first batch replaces the guess
        self.regimes.see_errors(fit.td_error, weight, self.group_size)
        self.mixing_time, self.left = float(at.mixing_time), float(at.fit.left)
        if self.steps > self._budget / 2 and not self.regimes.exploring:
            # An action that the policy all but avoids says nothing of the one that it will take.
            log_prob, errors = steps.log_prob[-fresh:], at.fit.surprise[-fresh:]
            errors, log_prob = (x[log_prob != EXPLORED] for x in (errors, log_prob))
            errors = errors[log_prob >= np.quantile(log_prob, tuning.UNLIKELY)]
            least, most = self.extremes
            self.extremes = [
                min(least, float(errors.min(initial=0))),
                max(most, float(errors.max(initial=0))),
            ]

    def levels(self, parameters: Parameters) -> Levels:
        """Plain means over the last batch, in which the policy still drew its actions."""
        assert self.window.steps
        steps = self.window.steps.last(self.window.fresh)
        if totals := share_lasting(steps) < 0.5:
            unit = steps.absorbed.sum()
        else:
            steps = steps.take(after_mixing(steps, self.mixing_time)[0] > 0)
            unit = max(steps.duration.sum(), 1e-300)
        columns, count = np.c_[steps.reward, steps.measures], len(steps.reward)
        return Levels(
            columns.sum(0) / unit, columns.std(0) * count**0.5 / unit, count / unit, totals
        )

    def surprises(self, at: Evaluation) -> list[tuple[float, float]]:
        return [(-self.extremes[0], self.extremes[1])]

    def visited(self, parameters: Parameters) -> Visited | None:
        steps = self.window.steps and self.window.kept(bool(self.events))
        return steps and Visited(steps.observation, steps.available, np.ones(len(steps.age)))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "window": self.window.stored(bool(self.events)),
            "fresh": self.window.fresh,
            "events": self.events and self.events.state_dict(),
            "by_row": self.by_row and self.by_row.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.by_row and state["by_row"]:
            self.by_row.load_state_dict(state["by_row"])
        elif self.by_row:
            self._pool_rows()
        super().load_state_dict(state)
        self.events = self.events if state["events"] else None
        if self.events:
            self.events.load_state_dict(state["events"])
        self.window.restore(state["window"], state["fresh"])

    def _choice(self) -> Choice:
        assert self.window.steps
        recent = self.window.steps.last(tuning.RECENT)
        choice = self.regimes.choose(recent, self.mixing_time, bool(self._events))
        return choice._replace(trace=max(choice.trace, tuning.ROW_TRACE * bool(self.by_row)))

    def _watch_stability(self, steps: Steps, sampling: Sampling) -> None:
        # Events need long rollouts, and a task with an end or a calendar has a length of its own.
        traits, progress = sampling.traits, self._progress
        is_free = not (self._events or traits.episode_length or traits.has_calendar)
        is_wide = is_free and self._spaces.observation_size >= tuning.WIDE
        is_capped = is_wide or self._rows > 1
        self.length_cap = next_cap(self.length_cap, steps, progress, self._rows) if is_capped else 0
        if is_wide and self._rows == 1:  # with rows, the cap is the tighter by far
            self.runaways.see(steps, sampling)
        else:
            self.runaways = Runaways()

    def _inputs(self, observations: Floats) -> Floats:
        """What the features read."""
        return self.by_row.inputs(observations) if self.by_row else observations

    def _pool_rows(self) -> None:
        """From now on, every row answers for the total."""
        self.by_row, self.features, self.window = None, self._new_features(), Window(self._spaces)

    def _priced(self) -> Steps:
        steps = self.window.steps
        assert steps is not None
        if not self.prices.any():
            return steps
        return steps._replace(reward=steps.reward - steps.measures @ self.prices)

    def _fit(self, steps: Steps, ratio: Floats, choice: Choice, ending: float) -> Fit:
        """An ending leads back to the start, at the cost `ending`."""
        reward = steps.reward - ending * steps.absorbed
        if self.has_calendar and not steps.absorbed.any():
            reward = reward - seasonal_part(reward, steps.duration, steps.age)
        if self.regimes.exploring:  # novelty: how far each observation is from the usual ones
            scaled = self.features.normaliser(torch.from_numpy(self._inputs(steps.observation)))
            reward = scaled.flatten(1).square().mean(-1).view(-1, len(reward)).mean(0).numpy()
        horizon = max(int(steps.age.max()) + 1, tuning.LEAST_HORIZON)
        horizon = min(horizon, self.length_cap or horizon)
        steps = steps._replace(reward=reward)
        if self.by_row:
            steps, ratio = self.by_row.chains(steps, self.prices), np.tile(ratio, self._rows)
        shared, reward = self.group_size > 1, steps.reward
        common = CommonNoise(steps.group, self.group_size, self.left) if shared else None
        reduction = Reduction(common, self._events, self.left)

        def fit() -> Fit:
            start = self.features(self._inputs(self.starts)).mean(0, keepdim=True)
            return fit_values(steps, ratio, self.features, start, choice, horizon, reduction)

        # The features learn from their own values, so an error can feed on itself. No true value
        # changes in one step by more than all the rewards that it looks ahead to.
        with suppress(torch.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
            if (found := fit()).td_error.std() <= 2 * horizon * reward.std() + abs(reward).max():
                return found
        self.features.begin_again()
        return fit()
