"""The paper's objectives: each has a value, a gradient and a preconditioner."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from nbwpg_torch.paper.methods.derivatives import Derivatives, Landscape, Point
from nbwpg_torch.paper.methods.preconditioners import bias_preconditioner

SLACK = 1.0  # zeta


class Objective(ABC):
    @abstractmethod
    def value(self, landscape: Landscape, theta: Tensor, runs: Tensor) -> Tensor:
        """[C] at `theta` [C, P], whose rows belong to `runs` [C]."""

    def current(self, point: Point) -> Tensor:
        """[B] the value at a point, which the oracle often knows already."""
        return self.value(point.landscape, point.theta, torch.arange(len(point.theta)))

    @abstractmethod
    def gradient(self, at: Derivatives, post_mixing: str) -> Tensor:
        """[B, P]."""

    @abstractmethod
    def preconditioner(self, at: Derivatives, name: str) -> Tensor:
        """[B, P, P], given the name of the bias's."""


class Gain(Objective):
    def value(self, landscape: Landscape, theta: Tensor, runs: Tensor) -> Tensor:
        return landscape.gain_and_bias(theta)[0]

    def current(self, point: Point) -> Tensor:
        return point.gain

    def gradient(self, at: Derivatives, post_mixing: str) -> Tensor:
        return at.gain_gradient

    def preconditioner(self, at: Derivatives, name: str) -> Tensor:
        return at.fisher("stationary")


class Bias(Objective):
    def value(self, landscape: Landscape, theta: Tensor, runs: Tensor) -> Tensor:
        return landscape.gain_and_bias(theta)[1]

    def current(self, point: Point) -> Tensor:
        return point.bias

    def gradient(self, at: Derivatives, post_mixing: str) -> Tensor:
        return at.bias_gradient(post_mixing)

    def preconditioner(self, at: Derivatives, name: str) -> Tensor:
        return bias_preconditioner(name, at)


@dataclass
class BiasBarrier(Objective):
    """b + beta log(g - g* + zeta)."""

    beta: Tensor  # [B]
    best_gain: Tensor  # [B] g*

    def value(self, landscape: Landscape, theta: Tensor, runs: Tensor) -> Tensor:
        gain, bias = landscape.gain_and_bias(theta)
        return bias + self.beta[runs] * (gain - self.best_gain[runs] + SLACK).log()

    def current(self, point: Point) -> Tensor:
        return point.bias + self.beta * self._slack(point).log()

    def gradient(self, at: Derivatives, post_mixing: str) -> Tensor:
        multiplier = self.beta / self._slack(at.point)
        return at.bias_gradient(post_mixing) + multiplier[:, None] * at.gain_gradient

    def preconditioner(self, at: Derivatives, name: str) -> Tensor:
        """F_b + m F_g + (m^2 / beta) grad_g grad_g^T, in which m / beta is 1 / slack."""
        slack = self._slack(at.point)[:, None, None]
        outer = at.gain_gradient[:, :, None] * at.gain_gradient[:, None]
        barrier = self.beta[:, None, None] / slack * (at.fisher("stationary") + outer / slack)
        return bias_preconditioner(name, at) + barrier

    def _slack(self, point: Point) -> Tensor:
        return point.gain - self.best_gain + SLACK


@dataclass
class Penalised(Objective):
    """b - phi |grad g|^2 / 2. The penalty's gradient needs the gain's Hessian, so it is exact."""

    phi: float

    def value(self, landscape: Landscape, theta: Tensor, runs: Tensor) -> Tensor:
        bias, penalty = self._parts(landscape, theta.clone().requires_grad_())
        return (bias - penalty).detach()

    def gradient(self, at: Derivatives, post_mixing: str) -> Tensor:
        theta = at.point.theta.clone().requires_grad_()
        _, penalty = self._parts(at.point.landscape, theta, create_graph=True)
        return at.bias_gradient(post_mixing) - torch.autograd.grad(penalty.sum(), theta)[0]

    def preconditioner(self, at: Derivatives, name: str) -> Tensor:
        return bias_preconditioner(name, at)

    def _parts(
        self, landscape: Landscape, theta: Tensor, create_graph: bool = False
    ) -> tuple[Tensor, Tensor]:
        values = landscape.differentiable(theta)
        (slope,) = torch.autograd.grad(values.gain.sum(), theta, create_graph=create_graph)
        return values.bias, self.phi / 2 * slope.square().sum(-1)


class Discounted(Objective):
    """(1 - gamma) v_gamma."""

    @torch.no_grad()
    def value(self, landscape: Landscape, theta: Tensor, runs: Tensor) -> Tensor:
        values = landscape.differentiable(theta)
        return (values.discounted_visits(landscape.discount) * values.reward).sum(-1)

    def gradient(self, at: Derivatives, post_mixing: str) -> Tensor:
        return at.discounted_gradient()

    def preconditioner(self, at: Derivatives, name: str) -> Tensor:
        return at.fisher("discounted")
