"""The scores grad log pi(a | s) of M choices, and the one G and one F that are built on them."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.envs.collection.experience import GOLDEN
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.errors import blaming
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.networks.actor import Actor, Choices, SampledChoices
from nbwpg_torch.policies.networks.linearised import ByAutograd, Linearised

_MOST_ENTRIES = 30_000_000  # of one run's score matrix: 240 MB
_MOST_SAMPLED_ENTRIES = 1_000_000
_FISHER_ROWS, _FEWEST_STATES = 6144, 16  # where each state has many rows
_LARGEST_SYSTEM = 1000  # beyond this many rows and columns, products beat a dense solve


class Scores:
    """A [B, M, P] matrix, M = N * K, which is formed only if it is small."""

    def __init__(self, actor: Actor, theta: Tensor, choices: Choices) -> None:
        self.actor, self.choices = actor, choices
        self._theta = theta.detach()
        self.shape = _, rows, columns = (
            len(theta),
            choices.available.shape[1] * choices.width,
            theta.shape[1],
        )
        small = rows * columns <= _MOST_ENTRIES and min(rows, columns) <= _LARGEST_SYSTEM
        self.dense = small and not actor.is_tabular

    @cached_property
    def matrix(self) -> Tensor:
        return self.actor.score_matrix(self._theta, self.choices)

    def gradient(self, weighted_values: Tensor) -> Tensor:
        """[B, P, R] G: the scores summed against d(s) pi(a | s) q(s, a), given as [B, M, R]."""
        if self.dense:
            return self.matrix.mT @ weighted_values
        return _by_column(self._log_probs.pull, weighted_values, self._theta)

    def fisher(self, weighting: Tensor) -> Tensor:
        """[B, P, P] F: their outer products summed against d(s) pi(a | s), given as [B, M]."""
        return self.matrix.mT @ (weighting[..., None] * self.matrix)

    def times(self, vectors: Tensor) -> Tensor:
        """[B, M, R] the change in log pi along each of `vectors` [B, P, R]."""
        if self.dense:
            return self.matrix @ vectors
        return _by_column(self._log_probs.push, vectors, self._log_probs.outputs)

    def fisher_times(self, weighting: Tensor, vectors: Tensor) -> Tensor:
        """[B, P, R] F times `vectors`, without forming F."""
        return self.gradient(weighting[..., None] * self.times(vectors))

    def curvature(self, weighting: Tensor, vectors: Tensor) -> Tensor:
        """[B] the sum of v . F v over `vectors` [B, P, R]."""
        return (weighting[..., None] * self.times(vectors) ** 2).sum((1, 2))

    def spreading(self, weighting: Tensor) -> Tensor:
        """[1, P, 1] the mean of `Distribution.spreading` under `weighting` [1, M], by the
        parameters. It has no noise of rewards, so a few of the sampled states will do."""
        assert isinstance(self.choices, SampledChoices)
        count = len(self.choices.actions)
        rows = _scattered(count, max(tuning.FISHER_STATES[1] // self.choices.rows, _FEWEST_STATES))
        choices, share = self.choices[rows], weighting.view(count, -1)[rows]
        at = self.actor.linearised(self._theta[0])(choices.observations)
        share = (share.mean(1, keepdim=True) / share.sum().clamp_min(1e-300)).to(at.outputs)
        slope = choices.distribution.spreading(at.outputs, choices.available[0])
        return at.pull(share * slope).double()[None, :, None]

    @cached_property
    def _log_probs(self) -> Linearised:
        return ByAutograd(
            lambda theta: self.actor.log_probs(theta, self.choices).flatten(1), self._theta
        )


class SampledScores(Scores):
    """Of one run's sampled actions, where there are too many to keep a graph of.

    G uses every sample. F needs far fewer, and takes every action at each.
    """

    choices: SampledChoices

    def gradient(self, weighted_values: Tensor) -> Tensor:
        total = self._theta.new_zeros(self.shape[2], weighted_values.shape[2])
        by_state = weighted_values[0].unflatten(0, (-1, self.choices.width))
        for rows in self.choices.chunks():
            choices, at = self._at(rows)
            taken = at.outputs, choices.available[0], choices.actions
            for column, values in enumerate(by_state[rows].unbind(-1)):
                if unit := float(values.abs().max()):  # it may lie beyond float32's range
                    weights = (values / unit).to(at.outputs)
                    total[:, column] += unit * at.pull(
                        choices.distribution.weighted_score(*taken, weights)
                    )
        return total[None]

    def fisher_times(self, weighting: Tensor, vectors: Tensor) -> Tensor:
        rows, stands_for, at, curvature = self._subset
        # Both are brought near 1, since they may lie beyond float32's range.
        total, unit = weighting.sum().clamp_min(1e-300), vectors.abs().max().clamp_min(1e-300)
        share = (stands_for * weighting.view(-1, self.choices.width)[rows].mean(1) / total)[
            :, None
        ].to(at.outputs)
        products = [at.pull(share * curvature(at.push(vector / unit))) for vector in vectors[0].T]
        return unit * total * torch.stack(products, dim=-1)[None]

    def curvature(self, weighting: Tensor, vectors: Tensor) -> Tensor:
        return (vectors * self.fisher_times(weighting, vectors)).sum((1, 2))

    def _at(self, rows: slice | Tensor) -> tuple[SampledChoices, Linearised]:
        choices = self.choices[rows]
        return choices, self.actor.linearised(self._theta[0])(choices.observations)

    @cached_property
    def _subset(self) -> tuple[Tensor, Tensor, Linearised, Callable[[Tensor], Tensor]]:
        """Rows, how many samples each stands for, and the policy and its curvature there.

        Where a softmax is sure it has no curvature, so most are drawn from where it is not.
        """
        count, distribution = len(self.choices.actions), self.choices.distribution
        softmax = None if distribution.amounts else distribution
        states = min(tuning.FISHER_STATES[bool(softmax)], _FISHER_ROWS // self.choices.rows)
        states = max(states, _FEWEST_STATES)
        rows = _scattered(count, states * (tuning.FISHER_CANDIDATES if softmax else 1))
        stands_for = torch.full((len(rows),), count / len(rows), dtype=torch.float64)
        if count > states and softmax:
            choices, at = self._at(rows)
            doubt = softmax.doubt(at.outputs, choices.available[0]).double()
            drawn, chance = _draw(doubt + tuning.FISHER_FLOOR * doubt.mean() + 1e-300, states)
            rows, stands_for = rows[drawn], stands_for[drawn] / chance
        choices, at = self._at(rows)
        curvature = distribution.fisher(at.outputs, choices.available[0])
        return rows, stands_for, at, curvature


def scores_at(actor: Actor, theta: Tensor, choices: Choices) -> Scores:
    small = choices.available.shape[1] * theta.shape[1] <= _MOST_SAMPLED_ENTRIES
    if not isinstance(choices, SampledChoices) or (small and choices.rows == 1):
        return Scores(actor, theta, choices)
    scores = SampledScores(actor, theta, choices)
    scores.dense = False
    return scores


def rehearse(actor: Actor, theta: Tensor, spaces: Spaces) -> None:
    """Take the derivatives that training will, so that a module without them is refused now."""
    if spaces.is_finite:
        choices = Choices(
            torch.ones(1, spaces.observation_size, spaces.action_count, dtype=torch.bool)
        )
    else:
        distribution = distribution_of(spaces)
        observations = torch.eye(2, spaces.observation_size)
        available = torch.ones(1, 2, spaces.action_count, dtype=torch.bool)
        outputs = actor.acting(theta)(observations.numpy())
        actions = torch.from_numpy(distribution.likeliest(outputs, available[0].numpy()))
        choices = SampledChoices(
            available, observations=observations, actions=actions, distribution=distribution
        )
    scores = Scores(actor, theta[None], choices)
    scores.dense &= spaces.is_finite
    with blaming("Cannot differentiate the policy by its parameters"):
        scores.times(scores.gradient(theta.new_ones(*scores.shape[:2], 1)))


def _scattered(count: int, most: int) -> Tensor:
    """At most that many of `count` indices, evenly spread and out of step with any period."""
    rows = torch.arange(min(count, most))
    return (rows.double() * GOLDEN % 1 * count).long() if count > most else rows


def _draw(weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """About `count` indices, in proportion to `weights`, and the chance that each had."""
    weights, order = weights.sort()  # so that like rows get their share to within one draw
    expected = weights * (count / weights.sum())
    drawn = (expected.cumsum(0) + 0.5).floor().diff(prepend=expected.new_zeros(1)) > 0
    return order[drawn], expected[drawn].clamp_max(1)


def _by_column(product: Callable[[Tensor], Tensor], vectors: Tensor, like: Tensor) -> Tensor:
    # The gain's column is often all zero.
    columns = [product(v) if v.any() else torch.zeros_like(like) for v in vectors.unbind(-1)]
    return torch.stack(columns, dim=-1)
