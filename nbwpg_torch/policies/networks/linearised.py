"""A policy's outputs at some observations, with the two products of their Jacobian."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.activations import Activation, forward
from nbwpg_torch.policies.networks.modules import Gaussian
from nbwpg_torch.policies.networks.normaliser import Normaliser
from nbwpg_torch.policies.networks.perceptron import Layers, Pass, layers_of
from nbwpg_torch.policies.networks.recognition import perceptron_activation
from nbwpg_torch.policies.networks.rows import EndToEnd, RowNetwork, RowPass

_LITTLE_WORK = 1_000_000  # multiplications, below which a plain loop beats torch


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


class PlainNetwork:
    """A perceptron or the built-in network for rows, at fixed parameters. It needs no autograd."""

    def __init__(self, module: nn.Module, activation: Activation, theta: Tensor) -> None:
        normaliser, network = module.children()
        assert isinstance(normaliser, Normaliser)
        self.standardise, theta = normaliser.frozen(), theta.detach().float()
        linear = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
        self.sizes = [linear[0].in_features, *(layer.out_features for layer in linear)]
        self._layout, self._activation = normaliser.layout, activation
        log_std = network.log_std if isinstance(network, Gaussian | EndToEnd) else None
        self.spreads = 0 if log_std is None else len(log_std)  # they are first in theta
        self.size, self.log_std = len(theta), theta[: self.spreads]
        self._layers = self.layers_of(theta)

    def layers_of(self, flat: Tensor) -> Layers:
        return layers_of(flat[self.spreads :], self.sizes, bool(self._layout))

    def run(self, observations: Tensor) -> Pass | RowPass:
        kind = RowPass if self._layout else Pass
        return kind(self._layers, self.standardise(observations), self._activation)

    def act(self, seen: Floats) -> Floats:
        """[N, O] the outputs alone."""
        observations = torch.from_numpy(seen)
        if self._layout or len(seen) * self.size > _LITTLE_WORK:
            return ByHand(self, observations).outputs.numpy()
        relu = self._activation is Activation.RELU
        outputs = forward(self.standardise(observations).numpy(), self._arrays, relu)
        if not self.spreads:
            return outputs
        return np.concatenate([outputs, self.log_std.numpy()[None].repeat(len(seen), 0)], 1)

    @cached_property
    def _arrays(self) -> tuple[Floats, ...]:
        return tuple(torch.cat([bias[None], weight.T]).numpy() for weight, bias in self._layers)


def activation_by_hand(module: nn.Module) -> Activation | None:
    """Its activation if it can be a `PlainNetwork`, and otherwise None."""
    if [type(part) for part in module.modules()][:2] != [nn.Sequential, Normaliser] or not all(
        p.requires_grad and p.dtype == torch.float32 and p.is_cpu for p in module.parameters()
    ):
        return None
    _, network = module.children()
    if type(network) is EndToEnd:
        return Activation.TANH if type(network.network) is RowNetwork else None
    return perceptron_activation(network.mean if type(network) is Gaussian else network)


class ByHand:
    def __init__(self, network: PlainNetwork, observations: Tensor) -> None:
        self._network, self._pass = network, network.run(observations)
        self.outputs = self._with(self._pass.outputs, network.log_std)

    def pull(self, change: Tensor) -> Tensor:
        network, width = self._network, self._pass.outputs.shape[1]
        gradient = change.new_empty(network.size)
        if network.spreads:
            gradient[: network.spreads] = change[:, width:].reshape(-1, network.spreads).sum(0)
        self._pass.pull(change[:, :width], network.layers_of(gradient))
        return gradient.double()

    def push(self, direction: Tensor) -> Tensor:
        direction, network = direction.float().contiguous(), self._network
        return self._with(
            self._pass.push(network.layers_of(direction)), direction[: network.spreads]
        )

    def _with(self, outputs: Tensor, log_std: Tensor) -> Tensor:
        if not len(log_std):
            return outputs
        rows = outputs.shape[1] // self._network.sizes[-1]
        return torch.cat([outputs, log_std.repeat(rows).expand(len(outputs), -1)], dim=-1)


def _gradient(outputs: Tensor, weights: Tensor, inputs: Tensor) -> Tensor:
    return torch.autograd.grad((outputs * weights).sum(), inputs, retain_graph=True)[0]
