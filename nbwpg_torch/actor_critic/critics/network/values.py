"""Least-squares TD(lambda) with no discount, on the features of recent steps."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.network.common_noise import CommonNoise
from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.actor import CHUNK

_MOST_ROWS = 10_000


class Caution(NamedTuple):
    """What holds the values back where the data say little."""

    slowest: float  # the least rate at which a mode of the chain fades
    inertia: float  # the weight of the last values, beside the whole window's
    ridge: float  # relative to the features' total variance


class LeastSquaresTD:
    """Solves r - g tau + v(s') - v(s) = 0 on average along eligibility traces, for any reward r.

    The weight of the constant feature is free of that equation, so it stands for the gain g.
    """

    def __init__(
        self,
        steps: Steps,
        features: Tensor,
        breaks: Tensor,
        ratio: Floats,
        trace: float,
        caution: Caution,
        emphasis: Floats,
        common: CommonNoise | None = None,
        change: Tensor | None = None,
    ) -> None:
        """`features` is [N, F]. `breaks` holds the next state's, for each row that none follows.

        `ratio` [N] is pi over the behaviour. Truncated, it carries old steps over to this policy.
        `emphasis` [N] weighs the states. A `change` [N, F] replaces the features' own.
        """
        self._features, self._follows = features, steps.follows
        self._ratio, self._duration = ratio, steps.duration / max(steps.duration.mean(), 1e-300)
        every, emphasis = _sparingly(features), emphasis / emphasis.mean()
        self._mean = features[every].mean(0)
        shape = len(features), features.shape[1] + 1
        self._traces, self._change = torch.empty(2, *shape, dtype=torch.float32)
        _assemble(
            features.numpy(), self._mean.numpy(), breaks.numpy(), steps.follows, self._duration,
            ratio, emphasis, trace, self._traces.numpy(), self._change.numpy(),
        )  # fmt: skip
        if change is not None:
            torch.neg(change, out=self._change[:, 1:])
        length = self._traces[:, 0].mean()
        centred = _centred(features if common else features[every], self._mean)
        if common:
            common.weigh(self._traces, ratio)
            centred = common.whitened(centred)[every]
        few = centred.mul_(torch.from_numpy(emphasis[every, None] ** 0.5).float())
        gram = _mean_product(few, few)
        ridge = _ridge(gram, caution.ridge)
        covariance = gram * length + ridge
        matrix = _mean_product(self._traces, self._change) + ridge
        self._matrix = _hastened(matrix, covariance, caution.slowest) - ridge
        self._anchor = caution.inertia * covariance + ridge
        self._anchor[0], self._anchor[:, 0] = 0.0, 0.0  # the gain has no prior
        self._anchor[0, 0] = 1e-12

    def solve(self, reward: Floats, prior: Tensor) -> tuple[Tensor, Floats]:
        """[F] the weights of v for `reward` [N], and [N] the TD errors."""
        # Taking out the mean and the unit first leaves float32 all its digits for the rest.
        excess = reward - reward.mean() * self._duration
        if (unit := abs(excess).max()) <= 1e-12 * abs(reward).max():
            return torch.zeros_like(self._mean, dtype=torch.float64), np.zeros(len(reward))
        target = _mean_product(self._traces, torch.from_numpy(excess / unit).float()[:, None])
        anchor = self._anchor[:, 1:] @ prior / unit
        weights = torch.linalg.solve(self._matrix + self._anchor, target[:, 0] + anchor)
        return unit * weights[1:], excess - unit * (self._change @ weights.float()).double().numpy()

    def value(self, weights: Tensor, features: Tensor | None = None) -> Floats:
        """[N] v up to a constant, at `features` or else at the steps."""
        features = self._features if features is None else features
        unit = weights.abs().max() + 1e-300
        weights = (weights / unit).float()
        return (unit * (features @ weights - self._mean @ weights).double()).numpy()

    def mean_change(self, weights: Tensor) -> Floats:
        """[N] the change in v over each step, as the TD errors count it."""
        unit = weights.abs().max() + 1e-300
        return -(unit * (self._change[:, 1:] @ (weights / unit).float()).double()).numpy()

    def advantage(self, td_error: Floats, trace: float) -> Floats:
        """[N] each TD error plus the fading sum of those after it in its rollout."""
        return _sum_ahead(td_error, self._follows, self._ratio, trace)


class Smoother:
    """Regresses values [N] of about unit size on `features` [N, F], with no detail."""

    def __init__(self, features: Tensor) -> None:
        self._features, self._every = features, _sparingly(features)
        self._mean = features[self._every].mean(0)
        self._few = _centred(features[self._every], self._mean)
        gram = _mean_product(self._few, self._few)
        self._gram = gram + _ridge(gram, tuning.SMOOTHING)

    def __call__(self, values: Floats) -> Floats:
        target = _mean_product(self._few, torch.from_numpy(values[self._every, None]).float())
        level, weights = torch.linalg.solve(self._gram, target)[:, 0].float().tensor_split([1])
        return (level + self._features @ weights - self._mean @ weights).double().numpy()


def _centred(features: Tensor, mean: Tensor) -> Tensor:
    """[N, 1 + F] with the constant feature first."""
    centred = features.new_empty(len(features), 1 + len(mean))
    centred[:, 0] = 1.0
    torch.sub(features, mean, out=centred[:, 1:])
    return centred


def _sparingly(features: Tensor) -> slice:
    """Enough of the rows for their covariance."""
    return slice(None, None, 1 + len(features) // _MOST_ROWS)


def _mean_product(left: Tensor, right: Tensor) -> Tensor:
    """Over the rows. Only short sums are left to float32."""
    pairs = zip(left.split(CHUNK), right.split(CHUNK), strict=True)
    return torch.stack([(a.T @ b).double() for a, b in pairs]).sum(0) / len(left)


def _ridge(gram: Tensor, share: float) -> Tensor:
    """A diagonal of that share of the features' total variance. The constant goes free."""
    ridge = torch.full_like(gram[0], share * float(gram[1:, 1:].trace()))
    ridge[0] = 0.0
    return (ridge + 1e-12).diag()


def _hastened(matrix: Tensor, covariance: Tensor, slowest: float) -> Tensor:
    """With every mode of the chain decaying at a rate of at least `slowest`.

    Rollouts cannot measure a mode that outlasts them. Its fitted rate can pass through zero, and
    then the values blow up and change sign. The modes that they can measure are left as they are.
    """
    if not torch.linalg.cholesky_ex(matrix + matrix.T - 2 * slowest * covariance).info:
        return matrix  # every direction decays that fast, so every mode does
    rates, modes = torch.linalg.eig(torch.linalg.solve(covariance, matrix))
    slow = rates.real < slowest
    duals = torch.linalg.solve_ex(
        modes.T, torch.eye(len(modes), dtype=modes.dtype)[:, slow]
    ).result.T
    shift = ((modes[:, slow] * (slowest - rates.real[slow])) @ duals).real
    return matrix + covariance @ shift.nan_to_num(0.0, 0.0, 0.0)


@compiled
def _assemble(
    features: Any, mean: Any, breaks: Any, follows: Any, duration: Any,
    ratio: Any, emphasis: Any, trace: float, traces: Any, change: Any,
) -> None:  # fmt: skip
    """Fill in each row's trace, and its features less the next state's. The constant is first."""
    running, decay, used = np.zeros(traces.shape[1], np.float32), np.float32(0), 0
    for row in range(len(features)):
        here, weight = features[row], np.float32(ratio[row])
        following = features[row + 1] if follows[row] else breaks[used]
        used += not follows[row]
        own = np.float32(emphasis[row])
        running[0] = own + decay * running[0]
        traces[row, 0], change[row, 0] = weight * running[0], duration[row]
        for k in range(len(here)):
            running[k + 1] = own * (here[k] - mean[k]) + decay * running[k + 1]
            traces[row, k + 1], change[row, k + 1] = weight * running[k + 1], here[k] - following[k]
        decay = np.float32(trace * min(ratio[row], 1.0) * follows[row])


@compiled
def _sum_ahead(values: Any, follows: Any, ratio: Any, trace: float) -> Any:
    total = values.copy()
    for row in range(len(total) - 2, -1, -1):
        total[row] += trace * min(ratio[row + 1], 1.0) * follows[row] * total[row + 1]
    return total
