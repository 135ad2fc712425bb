"""Least-squares TD with one feature for each state, on all past transitions.

Reweighting the transitions by the current policy gives one linear system, I - P. Solved forward
it yields v_b and v_1; solved backward it yields the state weightings mu and H[s0].
"""

from functools import partial

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.table.counts import Sample
from nbwpg_torch.mdp.exact.resolvent import RIDGE, Resolvent
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.networks.actor import NEGLIGIBLE


class Fit:
    """The values of B policies. Shapes are [B, S] and [B, S, A], with the terminal state last.

    The gain is counted from the sample's level.
    """

    def __init__(self, sample: Sample, log_probs: Floats) -> None:
        self.sample = sample
        logits = np.where(sample.tried, log_probs, -1e300)  # nothing is known of the rest
        weights = np.exp(logits - logits.max(-1, keepdims=True))
        weights[weights < NEGLIGIBLE] = 0.0
        self.policy = sample.tried * weights / weights.sum(-1, keepdims=True)
        # The chain runs in continuous time, so that each state holds it for its mean duration.
        self._duration = duration = np.where(sample.tried, sample.mean(sample.duration), 1.0)
        self._stay = np.where(sample.seen, (self.policy * duration).sum(-1), 1.0).clip(1e-6)
        self._resolvent = _resolvent(sample, self.policy, self._stay)
        self.stationary, self.deviation = self.weightings(sample.start)

        reward = sample.mean(sample.reward)
        self.spread, self.unit, usual = self._scales(reward, weights.argmax(-1))
        upside = _upside(sample.mean(sample.excess(usual[:, 0])[0]), sample.tried)
        self.ordinary = np.maximum(self.spread, upside)
        # A state that has never been left is taken to pay badly.
        expected = np.where(sample.seen, (self.policy * reward).sum(-1), usual - self.unit)
        expected[:, -1] = -sample.level
        self.gain = (self.stationary * expected).sum(-1) / (self.stationary * self._stay).sum(-1)
        self.v_b = self._centred(self.values(expected - self.gain[:, None] * self._stay))
        self.v_1 = self._centred(self.values(-self.v_b * self._stay))
        self.bias = (sample.start * self.v_b).sum(-1)
        self.excess = sample.mean(sample.excess(self.gain)[0])
        self.q_b = self._settled(self.excess + sample.next_value(self.v_b))
        self.q_1 = self._settled(sample.next_value(self.v_1) - self.v_b[..., None] * duration)
        # An untried action ranks last until the explorer has tried it.
        doubt = np.where(self.unit > 0, self.unit, 1.0)[..., None]
        self.q_b -= ~sample.tried * (doubt + np.ptp(self.q_b, axis=-1, keepdims=True))

    @classmethod
    def taking(cls, sample: Sample, actions: Integers) -> "Fit":
        """Of the policies that always take `actions` [B, S], which lack the terminal state."""
        chosen = np.pad(actions, ((0, 0), (0, 1)))[..., None]
        return cls(sample, np.where(np.arange(sample.shape[2]) == chosen, 0.0, -1e3))

    def values(self, reward: Floats) -> Floats:
        """[B, S, ...] the sum of future `reward` [B, S, ...] from each state."""
        return self._resolvent.solve(self._per_stay(reward))

    def visits(self, start: Floats) -> Floats:
        """[B, S, ...] the sum of future visits from `start` [B, S, ...]."""
        return self._per_stay(self._resolvent.solve(start, transposed=True))

    def weightings(self, start: Floats) -> tuple[Floats, Floats]:
        """[B, S] mu and H[start], as numbers of visits."""
        time = partial(self._resolvent.solve, transposed=True)
        # Each projection takes the error from ridge^k to ridge^(k + 1).
        stationary = time(time(start))
        stationary /= stationary.sum(-1, keepdims=True)
        deviation = time(start - stationary)
        deviation -= RIDGE * time(deviation)
        stationary = self._per_stay(stationary)
        return np.where(stationary > 1e-10, stationary, 0.0), self._per_stay(deviation)

    def exposure(self, states: Integers) -> Floats:
        """[B, K, A] the gain that a unit of each gap in q_b costs, in each of `states` [B, K].

        To first order that is mu. But an action changes how soon its own state comes round again,
        and may make a rare one common. This is exact for a change in one state, if the policy takes
        no third action there.
        """
        run, column = np.arange(len(states))[:, None], np.arange(states.shape[1])
        visits = self.values(1.0 * (np.arange(self.sample.shape[1])[:, None] == states[:, None]))
        own = visits[run, states, column][..., None]
        later = self.sample.next_value(visits)[run, states, :, column]
        # The time until the state comes round after each action, over that under the policy.
        absence = (own - later).clip(0) + RIDGE * own * self._duration[run, states].clip(1e-6)
        best = np.take_along_axis(absence, self.q_b[run, states].argmax(-1)[..., None], -1)
        return RIDGE * own / (absence * best)

    def _per_stay(self, values: Floats) -> Floats:
        return values / (self._stay if values.ndim == 2 else self._stay[..., None])

    def _scales(self, reward: Floats, likeliest: Integers) -> tuple[Floats, Floats, Floats]:
        """[B] the spread, [B, S] the size of a surprising reward, and [B, 1] the usual reward.

        The spread is the mean of |r - g| in the long run. It counts only the likeliest actions, so
        a penalty that the policy avoids has no say. A transient state also counts the way there.
        """
        sample, chosen = self.sample, likeliest[..., None]

        def at_likeliest(values: Floats) -> Floats:
            return np.take_along_axis(values, chosen, -1)[..., 0]

        time = (self.stationary * self._stay).sum(-1)
        usual = (self.stationary * at_likeliest(reward)).sum(-1) / time
        excess, variance = sample.excess(usual)
        # A surprise goes by the standard deviations, which remember the rare rewards seen so far.
        typical, distance = (
            at_likeliest(sample.mean(np.sqrt(excess**2 + share**2 * variance)))
            for share in (sample.evenness, 1.0)
        )
        lasting = (self.stationary * distance).sum(-1, keepdims=True)
        visits = self.stationary + abs(self.deviation)
        on_the_way = (visits * distance).sum(-1, keepdims=True) / visits.sum(-1, keepdims=True)
        unit = np.where(self.stationary > 0, lasting, np.maximum(lasting, on_the_way))
        return (self.stationary * typical).sum(-1), tuning.SURPRISE * unit, usual[:, None]

    def _centred(self, values: Floats) -> Floats:
        return values - (self.stationary * self._stay * values).sum(-1, keepdims=True)

    def _settled(self, q: Floats) -> Floats:
        """Give the state's best value to untried actions, and to those a rounding error below."""
        best = np.where(self.sample.tried, q, -np.inf).max(-1, keepdims=True)
        best[np.isinf(best)] = 0.0
        rounding = (
            1e-10 * (abs(best) + self.unit[..., None])
            + 1e-13 * abs(self.gain + self.sample.level)[:, None, None]
        )
        worse = self.sample.tried & (best - q > rounding)
        return np.where(worse, q, best)


def _upside(excess: Floats, tried: Flags) -> Floats:
    """[B] the largest excess reward on offer, or else the smallest shortfall."""
    best = np.where(tried, excess, 0.0).max((1, 2))
    shortfall = np.where(tried & (excess < -1e-6 * best[:, None, None]), -excess, np.inf)
    return np.maximum(best, shortfall.min((1, 2)))


def _resolvent(sample: Sample, policy: Floats, stay: Floats) -> Resolvent:
    """Of the chain that `policy` makes of the transitions seen."""
    runs, states, actions = sample.shape
    # A state that few rollouts have left may only seem to be a trap, so it leaks back to the
    # start: wholly if none has, and less with every visit.
    visits = np.minimum(sample.visits, tuning.TRUSTED_VISITS)
    doubt = (visits < tuning.TRUSTED_VISITS) * tuning.LEAK**visits
    leak = np.where(sample.seen, (policy * doubt).sum(-1), 1.0)[:, :-1]
    run, state = np.nonzero(leak)
    source = np.concatenate([sample.pair // actions, run * states + state])
    target = np.concatenate([sample.successor, run * states + sample.start.argmax(-1)[run]])
    trusted = (policy * (1 - doubt)).flat[sample.pair] * sample.frequency
    flow = np.concatenate([trusted, leak[run, state]])
    return Resolvent(source, target, flow / stay.flat[source], (runs, states))
