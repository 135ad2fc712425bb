"""The policy-compatible part of a critic: q(s, a) = v(s) + w . grad log pi(a | s).

The least-squares w under a weighting d satisfies F(d) w = G(d, q) (Sutton et al. 2000). So it
gives the same gradient as q itself, and it is the natural gradient (Kakade 2002).
"""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from nbwpg_torch.actor_critic.scores import Scores

Method = Literal["table", "parameters", "samples", "products"]


def fit(
    scores: Scores,
    weighting: Tensor,
    advantages: Tensor,
    damping: Tensor | float = 1e-10,
    iterations: int = 50,
    method: Method | None = None,
    freedom: Tensor | None = None,
    bonus: Tensor | None = None,
) -> Tensor:
    """[B, P, R] w: regress `advantages` [B, M, R] on the scores, under `weighting` [B, M].

    `damping` [B] is relative to the Fisher matrix's own scale, since a nearly deterministic
    policy has a Fisher matrix of nearly zero. A parameter with a `freedom` [P] of 10 may move ten
    times as far for the same damping. A `bonus` [B, P, R] adds to the gradient. Every method solves
    the same problem.
    """
    method = method or choose_method(scores, bonus is not None)
    if method == "table":
        # One logit for each pair spans every advantage function, so the fit is exact.
        return advantages * (weighting > 0)[..., None]
    weighting = weighting / weighting.sum(-1, keepdim=True).clamp_min(1e-300)
    mass = weighting[..., None]
    # The system is solved for w / free, on which the ridge is the same for every parameter.
    free = (weighting.new_ones(scores.shape[2]) if freedom is None else freedom)[:, None]
    gradient = free * (scores.gradient(mass * advantages) + (0.0 if bonus is None else bonus))
    # The curvature along the gradient gives that scale without forming the matrix.
    scale = scores.curvature(weighting, free * gradient) / gradient.square().sum((1, 2))
    ridge = (damping * scale.where(scale.isfinite() & (scale > 1e-250), 1.0))[:, None, None]
    if method == "products":
        return free * _conjugate_gradient(
            lambda w: free * scores.fisher_times(weighting, free * w) + ridge * w,
            gradient,
            iterations,
        )
    if method == "parameters":
        return free * _solve(free * scores.fisher(weighting) * free.T, ridge, gradient)
    rows = (mass.sqrt() * scores.matrix).mul_(free.T)
    duals = _solve(rows @ rows.mT, ridge, mass.sqrt() * advantages)
    return free * (duals.mT @ rows).mT  # ten times faster than rows.mT @ duals


def choose_method(scores: Scores, has_bonus: bool = False) -> Method:
    """A solve over the samples can follow only what is a sum of their scores."""
    _, samples, parameters = scores.shape
    if not scores.dense:
        return "table" if scores.actor.is_tabular else "products"
    return "parameters" if parameters <= samples else "products" if has_bonus else "samples"


def _solve(matrix: Tensor, ridge: Tensor, target: Tensor) -> Tensor:
    # A ridge below the matrix's rounding error would leave it singular.
    rounding = 1e-14 * matrix.diagonal(dim1=1, dim2=2).sum(-1)[:, None, None]
    return torch.linalg.solve(
        matrix + (ridge + rounding) * torch.eye(matrix.shape[-1], dtype=matrix.dtype), target
    )


def _conjugate_gradient(times: Callable[[Tensor], Tensor], target: Tensor, limit: int) -> Tensor:
    """Solve B x R systems at once. torch has no batched, matrix-free solver."""
    solution, residual, direction = torch.zeros_like(target), target, target
    size = first = residual.square().sum(1, keepdim=True)
    for _ in range(limit):
        active = size > 1e-20 * first
        if not active.any():
            break
        product = times(direction)
        curvature = (direction * product).sum(1, keepdim=True)
        length = torch.where(active & (curvature > 0), size / curvature, 0.0)
        solution, residual = solution + length * direction, residual - length * product
        previous, size = size, residual.square().sum(1, keepdim=True)
        direction = residual + torch.where(active, size / previous, 0.0) * direction
    return solution
