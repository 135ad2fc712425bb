"""The small built-in policies for many parameter vectors at once, with their scores by hand.

On a small problem, vmap and autograd would take as long as all the rest of an iteration.
"""

from typing import Protocol

import torch
from torch import Tensor, nn

from nbwpg_torch.policies.networks.modules import MLP, Sigmoid
from nbwpg_torch.policies.networks.normaliser import Normaliser


class Batched(Protocol):
    def outputs(self, theta: Tensor, inputs: Tensor) -> Tensor:
        """[B, N, A] the logits at parameters [B, P], for `inputs` [N, D]."""

    def pull(self, theta: Tensor, inputs: Tensor, weights: Tensor) -> Tensor:
        """[B, N, K, P] the gradients of K sums of each input's logits, under [B, N, K, A]."""


def batched(module: nn.Module) -> Batched | None:
    if not all(p.requires_grad and p.is_cpu for p in module.parameters()):
        return None
    parts = [type(part) for part in module.modules()]
    if parts[0] is Sigmoid:
        return BatchedSigmoid()
    if parts[0] is MLP or parts[:3] == [nn.Sequential, Normaliser, MLP]:
        return BatchedMLP(module)
    return None


class BatchedSigmoid:
    def outputs(self, theta: Tensor, inputs: Tensor) -> Tensor:
        logit = theta[:, :1] * inputs.argmax(-1) + theta[:, 1:]
        return torch.stack([logit, torch.zeros_like(logit)], dim=-1)

    def pull(self, theta: Tensor, inputs: Tensor, weights: Tensor) -> Tensor:
        slope = weights[..., 0]
        return torch.stack([slope * inputs.argmax(-1)[:, None], slope], dim=-1)


class BatchedMLP:
    def __init__(self, module: nn.Module) -> None:
        self._sizes = [part.numel() for part in module.parameters()]
        self._normaliser = None if isinstance(module, MLP) else next(module.children())

    def outputs(self, theta: Tensor, inputs: Tensor) -> Tensor:
        return self._run(theta, inputs)[0][-1]

    def pull(self, theta: Tensor, inputs: Tensor, weights: Tensor) -> Tensor:
        (*read, _), layers = self._run(theta, inputs)
        slopes: list[Tensor] = []
        change = weights.to(inputs)
        for depth in reversed(range(len(layers))):
            values = read[depth][..., None, :]
            slopes = [(change[..., None] * values[..., None, :]).flatten(-2), change, *slopes]
            if depth:
                change = (change @ layers[depth][:, None]) * (1 - values**2)
        return torch.cat(slopes, dim=-1)

    def _run(self, theta: Tensor, inputs: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """What each layer reads, and then the logits; and each layer's weights [B, out, in]."""
        values, layers = [self._normaliser(inputs) if self._normaliser else inputs], []
        parts = theta.to(inputs).split(self._sizes, -1)
        for weight, bias in zip(parts[::2], parts[1::2], strict=True):
            layers.append(weight.unflatten(-1, (bias.shape[-1], -1)))
            sums = values[-1] @ layers[-1].mT + bias[:, None]
            values.append(sums.tanh() if 2 * len(layers) < len(parts) else sums)
        return values, layers
