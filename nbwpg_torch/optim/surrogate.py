"""What a step would earn with the critic held fixed: its natural direction, and its best length.

Each state's share of the Fisher matrix is the size of its weighted advantages. That frees the
step of the reward's unit, and lets small gaps close as fast as large ones.
"""

import torch
from torch import Tensor

from nbwpg_torch.critics import compatible
from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.optim.advantages import Advantages
from nbwpg_torch.policies.scores import Scores

_LONGEST = 8.0  # a step of length 1 moves log pi by about 1
_FRACTIONS = torch.tensor([0, 2**-9, 2**-7, 2**-5, 2**-3, 0.25, 0.5, 1], dtype=torch.float64)
_TINY = 1e-300


class Surrogate:
    def __init__(
        self,
        at: Evaluation,
        rule: Advantages,
        total: Tensor,
        barrier: Tensor,
        aversion: Tensor,
        beta: Tensor,
        progress: float,
    ) -> None:
        """`total` [B, N, K] is the term to climb, and `barrier` the part of it that is m grad_g."""
        self._at, self._rule, self._radius = at, rule, rule.radius(progress)
        self._barrier, self._beta = barrier, beta.clamp_min(_TINY)
        self._scale, self._pull = rule.scale(at, total), rule.pull(at, total, progress)
        self._temperature = rule.temperature(progress)
        self._target = at.centre(self._unit(total) - self._temperature * (at.log_probs + aversion))
        self._mass = (at.mass + self._pull).clamp_min(_TINY)
        self._weighting = (self._scale * self._mass).flatten(1)

    def natural_direction(self, scores: Scores) -> tuple[Tensor, Tensor]:
        """[B, P] the direction, and [B, M] the change in log pi along it."""
        at, rule = self._at, self._rule
        whole = at.mass * self._target + self._pull
        guard = at.mass * at.centre(self._unit(self._barrier))
        targets = (torch.stack([whole, guard], -1) / self._mass[..., None]).flatten(1, 2)
        weights = compatible.fit(scores, self._weighting, targets, rule.damping, rule.iterations)
        return with_rank_one(scores, self._weighting * targets[..., 1], weights, self._beta)

    def best_length(
        self, scores: Scores, theta: Tensor, direction: Tensor, change: Tensor
    ) -> Tensor:
        """[B] the best of a few lengths inside the trust region, one of which is zero."""
        weighting = self._weighting
        squared = (weighting * change**2).sum(-1) / weighting.sum(-1).clamp_min(_TINY)
        lengths = _FRACTIONS[:, None] * (2 * self._radius / squared).sqrt().clamp_max(_LONGEST)
        log_probs = scores.actor.log_probs(theta + lengths[..., None] * direction, scores.choices)
        values = self.value(log_probs).nan_to_num(-torch.inf)
        return lengths.gather(0, values.argmax(0, keepdim=True))[0].nan_to_num(0.0)

    def value(self, log_probs: Tensor) -> Tensor:
        """[..., B] the improvement at `log_probs` [..., B, N, K], or -inf beyond the barrier."""
        at = self._at
        mass = (log_probs + at.log_correction).exp()
        shift, moved = mass - at.mass, log_probs - at.log_probs
        gained = shift * self._target + (self._pull - self._temperature * mass) * moved
        feasible = (shift * self._barrier).sum((-2, -1)) > -self._beta  # m * change > -m * slack
        return (self._scale * gained).sum((-2, -1)).where(feasible, -torch.inf)

    def _unit(self, term: Tensor) -> Tensor:
        return (term / self._scale.clamp_min(_TINY)).clamp(-self._rule.largest, self._rule.largest)


def with_rank_one(
    scores: Scores, guard: Tensor, weights: Tensor, beta: Tensor
) -> tuple[Tensor, Tensor]:
    """Add (m^2 / beta) grad_g grad_g^T to the preconditioner, by Sherman and Morrison's formula.

    `weights` [B, P, 2] are F^-1 times the whole gradient and times m grad_g, which is G(`guard`).
    """
    changes = scores.times(weights)
    whole, gain = (guard[..., None] * changes).sum(1).T
    mix = torch.stack([torch.ones_like(gain), -whole / (beta + gain)], dim=-1)[..., None]
    return (weights @ mix)[..., 0], (changes @ mix)[..., 0]
