"""The critic for finite problems: q_b, q_1 and their standard errors, from rollouts alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Critic, Evaluation, Levels, Request, Sampling
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.actor_critic.critics.table.counts import Counts, Sample
from nbwpg_torch.actor_critic.critics.table.exploration import Explorer
from nbwpg_torch.actor_critic.critics.table.uncertainty import Errors, standard_errors
from nbwpg_torch.actor_critic.critics.table.values import Fit
from nbwpg_torch.envs.collection.experience import Transitions
from nbwpg_torch.mdp.exact.resolvent import RIDGE
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.networks.actor import Choices, Parameters
from nbwpg_torch.policies.policy import TablePolicy, Visited

_TERMINAL_ROW = ((0, 0), (0, 1), (0, 0))
_VISITING = 1000  # steps over which visits are counted, so that the way in shows too


@dataclass(frozen=True)
class TableEvaluation(Evaluation):
    ordinary: Tensor  # [B] a size of reward that no avoidable penalty inflates
    fit: Fit
    errors: Errors


class TableCritic(Critic):
    saved: tuple[str, ...] = ("counts", "explorer")
    regime = Regime.TABLE

    def __init__(
        self, available: Flags, widening: float = tuning.WIDENING, timed: bool = False
    ) -> None:
        """`available` [B, S, A] is the sampler's own array, which it fills in as it meets masks."""
        self.available, self._widening, self._timed = available, widening, timed
        self.counts = self._empty()
        self.measures: list[Counts] = []  # the same steps, with each measure as their reward
        self.explorer = Explorer(*self.counts.shape)

    def grow(self, states: int) -> None:
        """Make room for more states."""
        if extra := states - self.available.shape[1]:
            self.available = np.pad(
                self.available, ((0, 0), (0, extra), (0, 0)), constant_values=True
            )
            for counts in (self.counts, *self.measures):
                counts.grow(extra)
            self.explorer.grow(extra)

    def request(self, parameters: Parameters, sampling: Sampling) -> Request:
        policy = self._scored(parameters)[1].exp().numpy()
        longest = max(sampling.budget // tuning.FEWEST_ROLLOUTS, tuning.SHORT_ROLLOUT)
        return Request(
            TablePolicy(self.explorer.tables(policy, self.available)),
            np.minimum(self.explorer.rollout_length[:, :-1], longest),
        )

    def learn(self, experience: Transitions, sampling: Sampling | None = None) -> None:
        self.counts.add(experience)
        columns = np.ascontiguousarray(experience.measures.transpose(2, 0, 1))
        self.measures = self.measures or [self._empty() for _ in columns]
        for counts, column in zip(self.measures, columns, strict=True):
            counts.add(experience._replace(reward=column))

    def likeliest(self, parameters: Parameters) -> Integers:
        """[S] the first policy's likeliest actions, among those that have been tried."""
        log_probs = self._scored(parameters)[1][0].numpy()
        tried = Sample(self.counts).tried[0, :-1]
        return np.where(tried | ~tried.any(-1, keepdims=True), log_probs, -np.inf).argmax(-1)

    def levels(self, parameters: Parameters) -> Levels:
        return self.outlook(self.likeliest(parameters))[0]

    def outlook(self, actions: Integers, least_visits: int = 1) -> tuple[Levels, Floats]:
        """Of always taking `actions` [S]; and [1 + M, S, A] the first-order effect of each switch.

        That is NaN for an action with fewer visits.
        """
        chosen = np.append(actions, 0)[None, :, None]
        fits = [Fit.taking(Sample(each), actions[None]) for each in (self.counts, *self.measures)]
        pairs, first = [(fit, standard_errors(fit)) for fit in fits], fits[0]
        if totals := bool(first.stationary[0, -1] > 0.5):
            weights, unit = first.deviation[0, :-1], 1.0
            figures = [(fit.bias[0], errors.bias[0]) for fit, errors in pairs]
        else:
            weights, unit = first.stationary[0, :-1], float(first.sample.tick[0])
            figures = [(fit.gain[0] + fit.sample.level[0], errors.gain[0]) for fit, errors in pairs]
        values, errors = np.transpose(figures) / unit
        gaps = np.array(
            [(fit.q_b - np.take_along_axis(fit.q_b, chosen, -1))[0, :-1] for fit in fits]
        )
        known = first.sample.visits[0, :-1] >= least_visits
        effects = np.where(known, weights[:, None] * gaps / unit, np.nan)
        return Levels(values, errors, weights.sum() if totals else 1 / unit, totals), effects

    def evaluate(self, parameters: Parameters) -> TableEvaluation:
        counts = self.counts.plus(self.measures, -self.prices) if self.prices.any() else self.counts
        (choices, log_probs), sample = self._scored(parameters), Sample(counts)
        fit = Fit(sample, np.pad(log_probs.numpy(), _TERMINAL_ROW))
        errors = standard_errors(fit)
        stationary, deviation = fit.weightings(sample.seen / sample.seen.sum(-1, keepdims=True))

        # The visits in excess of mu add up to a mixing time that periodic chains have too. And a
        # state that rollouts have reached but never left shows that they end too soon.
        mixing_time = np.maximum(abs(fit.deviation).sum(-1), abs(deviation).sum(-1))
        cut_short = (sample.reached & ~sample.seen)[:, :-1].any(-1)
        mixing_time = np.maximum(mixing_time, 2 * self.counts.oldest * cut_short)

        gain = fit.gain + sample.level
        resolution = RIDGE * fit.unit.max(-1) * (1 + mixing_time) + 1e-14 * abs(gain)
        tick = torch.from_numpy(sample.tick)  # the fit's unit of time
        return TableEvaluation(
            regime=self.regime,
            choices=choices,
            log_probs=log_probs,
            log_correction=0.0,
            stationary=_by_state(fit.stationary).lerp(_by_state(stationary), self._widening)
            / tick[:, None],
            deviation=_by_state(fit.deviation).lerp(_by_state(deviation), self._widening),
            q_b=_by_state(fit.q_b),
            q_1=_by_state(fit.q_1) * tick[:, None, None],
            gap_error=_by_state(errors.gap),
            gain=torch.from_numpy(gain) / tick,
            bias=torch.from_numpy(fit.bias),
            gain_error=torch.from_numpy(errors.gain + resolution) / tick,
            bias_error=torch.from_numpy(errors.bias + resolution * (1 + mixing_time)),
            td_error=torch.from_numpy(errors.td),
            mixing_time=torch.from_numpy(mixing_time),
            spread=torch.from_numpy(fit.spread) / tick,
            ordinary=torch.from_numpy(fit.ordinary),
            fit=fit,
            errors=errors,
        )

    def adapt(self, at: TableEvaluation) -> None:
        available = np.pad(self.available, _TERMINAL_ROW)
        self.explorer.update(at.fit, at.errors, available, at.mixing_time.numpy())

    def surprises(self, at: TableEvaluation) -> list[tuple[float, float]]:
        fit, sample = at.fit, at.fit.sample
        source, action = np.divmod(sample.pair, sample.shape[-1])
        visited = (fit.stationary > 1e-6) | (abs(fit.deviation) > 1e-3)
        taken = visited.flat[source] & (fit.policy.argmax(-1).flat[source] == action)
        error = sample.excess(fit.gain)[0] + fit.v_b.flat[sample.successor]
        error -= sample.mean(error).flat[sample.pair]
        # Where one rare reward makes an edge's noise, this is about its size.
        within = 2 * np.sqrt(sample.reward_variance) / sample.evenness.clip(1e-9)
        largest = np.zeros((len(fit.gain), 2))
        np.maximum.at(largest, sample.run[taken], np.c_[within - error, within + error][taken])
        return [(down, up) for down, up in largest.tolist()]

    def visited(self, parameters: Parameters) -> Visited | None:
        if not self.counts.edges.size:
            return None
        share = visits_under(self.counts, self.likeliest(parameters))
        return Visited(np.arange(len(share)), self.available[0], share)

    def states_seen(self) -> Integers:
        return np.flatnonzero(Sample(self.counts).visits[0, :-1].sum(-1))

    def untried(self) -> int:
        sample = Sample(self.counts)
        missing = (sample.reached | sample.seen)[0, :, None] & ~sample.tried[0]
        return int((missing[:-1] & self.available[0]).sum())

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"measures": [each.state_dict() for each in self.measures]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.measures = [self._empty() for _ in state["measures"]]
        for counts, stored in zip(self.measures, state["measures"], strict=True):
            counts.load_state_dict(stored)

    def _empty(self) -> Counts:
        runs, states, actions = self.available.shape
        return Counts(runs, states, actions, self._timed)

    def _scored(self, parameters: Parameters) -> tuple[Choices, Tensor]:
        """Every state, and [B, S, A] log pi there."""
        choices = Choices(torch.from_numpy(self.available.copy()))
        return choices, choices.log_likelihood(parameters.logits)


def visits_under(counts: Counts, actions: Integers) -> Floats:
    """[S] visits on the chain that has been counted, if each state takes its one of `actions`."""
    fit = Fit.taking(Sample(counts), actions[None])
    return (_VISITING * fit.stationary + fit.deviation)[0, :-1].clip(0) + 1e-300


def _by_state(values: Floats) -> Tensor:
    """Without the terminal state, in which the policy never acts."""
    return torch.from_numpy(values[:, :-1])
