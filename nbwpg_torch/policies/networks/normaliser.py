"""Standardising observations whose statistics change as the policy does."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch import tuning
from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.spaces.rows import Layout
from nbwpg_torch.policies.networks.modules import MLP, Gaussian
from nbwpg_torch.policies.networks.rows import EndToEnd, RowNetwork, as_inputs

_LIMIT = 10  # standard deviations


class Normaliser(nn.Module):
    count: Tensor
    mean: Tensor
    variance: Tensor

    def __init__(self, size: int, layout: Layout | None = None) -> None:
        """With a `layout`, it gives [N, R, F], and all the rows share their statistics."""
        super().__init__()
        self.layout, size = layout, layout.features if layout else size
        self.register_buffer("count", torch.zeros((), dtype=torch.float64))
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("variance", torch.ones(size, dtype=torch.float64))

    def forward(self, observations: Tensor) -> Tensor:
        if self.layout:
            observations = as_inputs(observations, self.layout)
        scaled = (observations - self.mean) / self._scale()
        return scaled.clamp(-_LIMIT, _LIMIT).to(observations.dtype)

    def frozen(self) -> Callable[[Tensor], Tensor]:
        """`forward` as it now stands, giving float32, and with less overhead."""
        mean, gain, layout = self.mean.numpy().copy(), 1 / self._scale().numpy(), self.layout

        def standardise(observations: Tensor) -> Tensor:
            seen = (as_inputs(observations, layout) if layout else observations).numpy()
            flat = np.ascontiguousarray(seen, float).reshape(-1, len(mean))
            return torch.from_numpy(_standardised(flat, mean, gain).reshape(seen.shape))

        return standardise

    def update(self, observations: Tensor) -> None:
        """Track all the observations ever seen."""
        variance, mean = torch.var_mean(observations.to(self.mean), dim=0, correction=0)
        self.count += len(observations)
        self._blend(mean, variance, len(observations) / self.count)

    @torch.no_grad()
    def follow(self, observations: Tensor, reader: tuple[Tensor, Tensor] | None) -> None:
        """Track the latest ones, and adjust the layer that reads them so that its output stays.

        An early policy may roam a range a hundred times too wide, which must be forgotten. That is
        safe only where the layer can make up for it.
        """
        observations = observations[:: 1 + len(observations) // 8192].to(self.mean)
        if self.layout:
            observations = as_inputs(observations, self.layout).flatten(0, 1)
        if reader is None or not self.count:
            return self.update(observations)
        before, scale = self.mean.clone(), self._scale()
        variance, mean = torch.var_mean(observations, dim=0, correction=0)
        widest = (observations - mean).abs().amax(0) / (0.8 * _LIMIT)  # keeps rare values inside
        self._blend(mean, variance.maximum(widest**2), tuning.NORMALISER_PACE * (variance > 0))
        weight, bias = reader
        bias += weight @ ((self.mean - before) / scale).to(weight)
        weight *= (self._scale() / scale).to(weight)

    def _blend(self, mean: Tensor, variance: Tensor, share: Tensor) -> None:
        shift = mean - self.mean
        self.variance += share * (variance - self.variance) + share * (1 - share) * shift**2
        self.mean += share * shift

    def _scale(self) -> Tensor:
        return torch.where(self.variance > 0, self.variance.sqrt(), 1.0)


@compiled
def _standardised(seen: Any, mean: Any, gain: Any) -> Any:
    scaled = np.empty(seen.shape, np.float32)
    for row in range(len(seen)):
        for k in range(len(mean)):
            scaled[row, k] = min(max((seen[row, k] - mean[k]) * gain[k], -_LIMIT), _LIMIT)
    return scaled


def sole_reader(module: nn.Module) -> tuple[Tensor, Tensor] | None:
    """The weight and bias of the only layer that reads the input, if that is plain to see."""
    layer = module
    while type(layer) in (Gaussian, MLP, EndToEnd, RowNetwork, nn.Sequential):
        layer = next(layer.children())
    if type(layer) is not nn.Linear or layer.bias is None:
        return None
    every = [part for _, part in module.named_parameters(remove_duplicate=False)]
    own = layer.weight, layer.bias
    return own if all(p.requires_grad and sum(p is q for q in every) == 1 for p in own) else None
