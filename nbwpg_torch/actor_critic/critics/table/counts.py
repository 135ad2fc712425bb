"""The sufficient statistics of every transition seen, for B runs on one finite problem."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np

from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.collection.experience import Transitions
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.stateful import Stateful


class Counts(Stateful):
    """For each of E edges (s, a, s'): a count, a mean reward, and the sums of the squared and of
    the absolute deviations from it.

    If steps are timed, the duration's mean and squared deviations follow, and then the products of
    its deviations with the reward's.

    Only edges that some run has seen are stored, so memory follows the problem's sparsity and
    not the number of steps. State S is the absorbing state that termination leads to.
    """

    saved = ("edges", "moments", "starts", "oldest")

    def __init__(self, runs: int, states: int, actions: int, timed: bool = False) -> None:
        self.shape = (runs, states + 1, actions)
        self.edges = np.zeros(0, np.int64)  # [E] (s * A + a) * (S + 1) + s', ascending
        self.moments = np.zeros((runs, 0, 7 if timed else 4))  # [B, E, 4 or 7]
        self.starts = np.zeros((runs, states + 1))  # [B, S + 1] where rollouts began
        self.oldest = np.zeros(runs, np.int64)  # [B] steps in the longest rollout

    def grow(self, extra: int) -> None:
        """Add states before the absorbing one."""
        runs, states, actions = self.shape
        pair, successor = np.divmod(self.edges, states)
        self.edges = pair * (states + extra) + successor + extra * (successor == states - 1)
        self.starts = np.pad(self.starts, ((0, 0), (0, extra)))
        self.shape = runs, states + extra, actions

    def plus(self, others: "Sequence[Counts]", weights: Floats) -> "Counts":
        """With the rewards of `others`, which counted the same steps, added at those weights.

        Their noise is taken to be independent.
        """
        total = copy(self)
        total.moments = moments = self.moments.copy()
        for other, weight in zip(others, weights, strict=True):
            moments[..., 1] += weight * other.moments[..., 1]
            moments[..., 2] += weight**2 * other.moments[..., 2]
            moments[..., 3] = np.hypot(moments[..., 3], weight * other.moments[..., 3])
            moments[..., 6:] += weight * other.moments[..., 6:]
        return total

    def add(self, batch: Transitions) -> None:
        _, states, actions = self.shape
        self.oldest = np.maximum(self.oldest, batch.age.max(-1) + 1)
        done = 0
        while True:
            offsets = np.searchsorted(self.edges, np.arange(states * actions + 1) * states)
            done = _tally(
                *batch[:-1], done, actions, offsets, self.edges % states, self.moments, self.starts
            )
            if done == batch.state.size:
                return
            seen = (batch.state.astype(np.int64) * actions + batch.action) * states
            edges = np.union1d(self.edges, seen + batch.next_state)
            moments = np.zeros((len(self.moments), len(edges), self.moments.shape[2]))
            moments[:, np.searchsorted(edges, self.edges)] = self.moments
            self.edges, self.moments = edges, moments


class Sample:
    """The counts as flat arrays over the edges that each run has seen, run after run."""

    def __init__(self, counts: Counts) -> None:
        self.shape = runs, states, actions = counts.shape
        run, edge = np.nonzero(counts.moments[..., 0])
        pair, successor = np.divmod(counts.edges[edge], states)
        count, self.reward, squares, distances = counts.moments[run, edge, :4].T
        self.reward_variance = squares / count
        # The mean deviation over the standard one. It is small where rare rewards make the noise.
        self.evenness = np.where(squares > 0, distances / np.sqrt(count * squares + 1e-300), 1.0)
        self.pair = run * states * actions + pair  # an index into [B, S, A]
        self.successor = run * states + successor  # an index into [B, S]

        self.visits = np.bincount(self.pair, count, runs * states * actions).reshape(self.shape)
        self.tried = self.visits > 0
        self.seen = self.tried.any(-1)  # [B, S]
        self.reached = np.bincount(self.successor, None, runs * states).reshape(runs, states) > 0
        self.rollouts = counts.starts.sum(-1)  # [B]
        self.start = counts.starts / self.rollouts[:, None]  # [B, S]

        # Time is counted in ticks, each as long as the mean step.
        self.tick, self.duration, self._time_moments = np.ones(runs), np.ones(len(edge)), None
        self.level = np.zeros(runs)
        if counts.moments.shape[2] > 4:
            duration, squares, products = counts.moments[run, edge, 4:].T
            self.tick = np.bincount(run, count * duration) / np.bincount(run, count)
            if not self.tick.all():
                raise InputError("Every step so far took no time. Check --duration-key.")
            tick = self.tick[run]
            self.duration = duration / tick
            self._time_moments = squares / tick**2 / count, products / tick / count
        else:
            # A constant in every reward changes no choice, and would only cost digits.
            firsts = np.searchsorted(run, np.arange(runs))
            least, most = (end.reduceat(self.reward, firsts) for end in (np.minimum, np.maximum))
            self.level = np.clip(0.0, least, most)
        self.run, self.reward = run, self.reward - self.level[run]

        self.frequency = count / self.visits.flat[self.pair]

    def excess(self, gain: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of r - g tau on each edge, for `gain` [B]."""
        gain, variance = gain[self.run], self.reward_variance
        if self._time_moments:
            time_variance, covariance = self._time_moments
            variance = np.maximum(variance + gain**2 * time_variance - 2 * gain * covariance, 0)
        excess = self.reward - gain * self.duration
        rounding = 1e-12 * abs(self.reward) + 1e-14 * abs(self.level[self.run])
        return excess * (abs(excess) > rounding), variance

    def mean(self, per_edge: Floats) -> Floats:
        """[B, S, A] the mean over each pair's transitions."""
        total = np.bincount(self.pair, self.frequency * per_edge, self.visits.size)
        return np.asarray(total, float).reshape(self.shape)

    def variance(self, per_edge: Floats) -> Floats:
        """[B, S, A] the variance over each pair's transitions."""
        return self.mean((per_edge - self.mean(per_edge).flat[self.pair]) ** 2)

    def next_value(self, values: Floats) -> Floats:
        """[B, S, A, ...] the mean of `values` [B, S, ...] at the next state."""
        flat = np.ascontiguousarray(values, float).reshape(self.seen.size, -1)
        means = _carry(flat, self.successor, self.pair, self.frequency, self.visits.size)
        return means.reshape(*self.shape, *values.shape[2:])

    def arrivals(self, weights: Floats) -> Floats:
        """[B, S, K] where `weights` [B, S, A, K] on the pairs are one step later."""
        flat = np.ascontiguousarray(weights, float).reshape(self.visits.size, -1)
        later = _carry(flat, self.pair, self.successor, self.frequency, self.seen.size)
        return later.reshape(*self.shape[:2], -1)


@compiled
def _carry(values: Any, source: Any, target: Any, share: Any, size: int) -> Any:
    """A sparse matrix times `values`. On a small problem, SciPy's checks would take far longer."""
    total = np.zeros((size, values.shape[1]))
    for edge in range(len(share)):
        for k in range(values.shape[1]):
            total[target[edge], k] += share[edge] * values[source[edge], k]
    return total


@compiled
def _tally(
    states: Any, actions: Any, rewards: Any, next_states: Any, ages: Any, durations: Any,
    done: int, action_count: int, offsets: Any, successor: Any, moments: Any, starts: Any,
) -> int:  # fmt: skip
    """Welford's update from transition `done` on. Stops at the first edge that is not stored."""
    runs, steps = states.shape
    for run in range(done // steps, runs):
        for t in range(max(done - run * steps, 0), steps):
            pair = states[run, t] * action_count + actions[run, t]
            edge, end = offsets[pair], offsets[pair + 1]
            while edge < end and successor[edge] != next_states[run, t]:
                edge += 1
            if edge == end:
                return run * steps + t
            moments[run, edge, 0] += 1
            surprise = rewards[run, t] - moments[run, edge, 1]
            if surprise != 0:
                moments[run, edge, 1] += surprise / moments[run, edge, 0]
                moments[run, edge, 2] += surprise * (rewards[run, t] - moments[run, edge, 1])
                moments[run, edge, 3] += abs(surprise) * (moments[run, edge, 0] > 1)
            if moments.shape[2] > 4:
                before = durations[run, t] - moments[run, edge, 4]
                moments[run, edge, 4] += before / moments[run, edge, 0]
                after = durations[run, t] - moments[run, edge, 4]
                moments[run, edge, 5] += before * after
                moments[run, edge, 6] += surprise * after
            if ages[run, t] == 0:
                starts[run, states[run, t]] += 1
    return runs * steps
