"""A policy's outputs at some observations, with the two products of their Jacobian."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor, nn

from nbwpg_torch.policies.modules import MLP, Gaussian
from nbwpg_torch.policies.normaliser import Normaliser
from nbwpg_torch.policies.perceptron import Pass, layers_of


class Linearised(Protocol):
    outputs: Tensor  # [N, O]

    def pull(self, change: Tensor) -> Tensor:
        """[P] from [N, O]."""

    def push(self, direction: Tensor) -> Tensor:
        """[N, O] from [P]."""


class ByAutograd:
    def __init__(self, function: Callable[[Tensor], Tensor], theta: Tensor) -> None:
        self._theta = theta.detach().requires_grad_()
        self._graph = function(self._theta)
        self.outputs = self._graph.detach()

    def pull(self, change: Tensor) -> Tensor:
        return _gradient(self._graph, change, self._theta)

    def push(self, direction: Tensor) -> Tensor:
        pulled, change = self._transposed
        return _gradient(pulled, direction, change)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        """`pull` is linear in its argument, so differentiating by that gives `push`."""
        change = torch.zeros_like(self.outputs, requires_grad=True)
        total = (self._graph * change).sum()
        return torch.autograd.grad(total, self._theta, create_graph=True)[0], change


class BuiltIn:
    """The built-in network for vectors, at fixed parameters. It needs no autograd."""

    def __init__(self, module: nn.Module, theta: Tensor) -> None:
        normaliser, network = module.children()
        assert isinstance(normaliser, Normaliser)
        self.standardise, theta = normaliser.frozen(), theta.detach().float()
        linear = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
        self.sizes = [linear[0].in_features, *(layer.out_features for layer in linear)]
        spreads = (
            len(network.log_std) if isinstance(network, Gaussian) else 0
        )  # they are first in theta
        self.log_std, self.layers = theta[:spreads], layers_of(theta[spreads:], self.sizes)

    @staticmethod
    def fits(module: nn.Module) -> bool:
        parts = [type(part) for part in module.modules()]
        if (
            parts[:2] != [nn.Sequential, Normaliser]
            or MLP not in parts[2:4]
            or parts[2] not in (MLP, Gaussian)
        ):
            return False
        return all(
            p.requires_grad and p.dtype == torch.float32 and p.is_cpu for p in module.parameters()
        )


class ByHand:
    def __init__(self, network: BuiltIn, observations: Tensor) -> None:
        self._network, self._pass = network, Pass(network.layers, network.standardise(observations))
        self.outputs = self._with(self._pass.outputs, network.log_std)

    def pull(self, change: Tensor) -> Tensor:
        network, spreads = self._network, len(self._network.log_std)
        gradient = change.new_empty(spreads + sum(w.numel() + len(b) for w, b in network.layers))
        gradient[:spreads] = change[:, network.sizes[-1] :].sum(0)
        self._pass.pull(
            change[:, : network.sizes[-1]], layers_of(gradient[spreads:], network.sizes)
        )
        return gradient.double()

    def push(self, direction: Tensor) -> Tensor:
        direction, spreads = direction.float().contiguous(), len(self._network.log_std)
        change = self._pass.push(layers_of(direction[spreads:], self._network.sizes))
        return self._with(change, direction[:spreads])

    @staticmethod
    def _with(means: Tensor, log_std: Tensor) -> Tensor:
        return torch.cat([means, log_std.expand(len(means), -1)], dim=-1) if len(log_std) else means


def _gradient(outputs: Tensor, weights: Tensor, inputs: Tensor) -> Tensor:
    return torch.autograd.grad((outputs * weights).sum(), inputs, retain_graph=True)[0]
