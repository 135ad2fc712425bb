"""The paper's preconditioners C for the bias, each [B, P, P], and the direction C^-1 grad."""

from itertools import islice

import torch
from torch import Tensor

from nbwpg_torch.actor_critic.gradients import fisher
from nbwpg_torch.paper.methods import weightings
from nbwpg_torch.paper.methods.derivatives import Derivatives, Point

EXACT_ONLY = ("hessian", "deviation", "analytic", "state-action")
_FIRST_SHIFT = 1e-3
_LEAST_PROBABILITY = 1e-12  # below it, the rounding in grad p swamps grad p / p


def bias_preconditioner(name: str, derivatives: Derivatives) -> Tensor:
    point = derivatives.point
    match name:
        case "identity":
            return torch.ones_like(point.theta).diag_embed()
        case "hessian":
            return made_definite(-bias_hessian(point))
        case "deviation":
            return fisher(point.scores, point.mass, point.deviation.abs())
        case "analytic":
            weighting = weightings.analytic(point.chain, point.chain_stationary)
            return fisher(point.scores, point.mass, weighting[:, : point.states])
        case "state-action":
            return derivatives.fisher("absorption") + state_fisher(point)
    return derivatives.fisher("absorption")


def bias_hessian(point: Point) -> Tensor:
    theta = point.theta.clone().requires_grad_()
    bias = point.landscape.differentiable(theta).bias
    (gradient,) = torch.autograd.grad(bias.sum(), theta, create_graph=True)
    rows = [torch.autograd.grad(part, theta, retain_graph=True)[0] for part in gradient.sum(0)]
    return torch.stack(rows, dim=1)


def made_definite(matrix: Tensor) -> Tensor:
    """Add e I, doubling e until Cholesky succeeds (after Nocedal and Wright, Algorithm 3.3)."""
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
    shift = torch.zeros_like(matrix[:, 0])
    while (failed := torch.linalg.cholesky_ex(matrix + shift.diag_embed()).info > 0).any():
        shift[failed] = (2 * shift[failed]).clamp_min(_FIRST_SHIFT)
    return matrix + shift.diag_embed()


def state_fisher(point: Point) -> Tensor:
    """What the state-action Fisher adds: those of p^0, ..., p^(t_abs - 1), and t_abs of mu's."""
    chain, time, seen = point.chain, point.landscape.absorption_time, point.states

    def flow(distribution: Tensor) -> Tensor:
        """[B, P, S] distribution @ grad P, which is G with the transition table for q."""
        weight = distribution[:, :seen, None] * point.mass
        return point.scores.gradient(
            (weight[..., None] * chain.model.transitions[:seen]).flatten(1, 2)
        )

    def information(distribution: Tensor, slope: Tensor) -> Tensor:
        reciprocal = (1 / distribution).where(distribution > _LEAST_PROBABILITY, 0.0)
        return slope * reciprocal[:, None] @ slope.mT

    slope = flow(point.chain_stationary) @ chain.deviation_matrix  # grad mu
    total, slope = time * information(point.chain_stationary, slope), torch.zeros_like(slope)
    for distribution in islice(weightings.distributions(chain), time):
        total += information(distribution, slope)
        slope = slope @ chain.transitions + flow(distribution)  # grad p^(t + 1)
    return total


def solve(matrix: Tensor, gradient: Tensor, damping: float, basis: Tensor | None = None) -> Tensor:
    """[B, P] the direction. Both inputs may be known to lie in the span of `basis` [B, P, M].

    A Fisher is often singular, and its entries vanish as the policy sharpens. So `damping` is
    relative to its largest entry. A matrix of zeros gives no finite direction, and so no step.
    """
    if basis is not None:
        reduced = solve(basis.mT @ matrix @ basis, (basis * gradient[..., None]).sum(1), damping)
        return (basis * reduced[:, None]).sum(-1)
    scale = matrix.diagonal(dim1=1, dim2=2).amax(-1, keepdim=True)
    system = matrix / scale[..., None] + damping * torch.eye(gradient.shape[1], dtype=scale.dtype)
    return torch.linalg.solve_ex(system, (gradient / scale)[..., None]).result[..., 0]
