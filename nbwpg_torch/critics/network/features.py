"""State features that are learned by predicting v_b and v_1."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.compiled import compiled
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.actor import CHUNK
from nbwpg_torch.policies.normaliser import Normaliser
from nbwpg_torch.policies.perceptron import Pass, layers_of
from nbwpg_torch.stateful import Stateful

_MINIBATCH, _RATE = 256, 3e-3
_NARROW, _UPDATES = 64, (150, 60)  # up to this width, and beyond it: about the same work
_EMPHASIS = (1.0, 0.1)  # v_b decides most steps; v_1 only breaks ties


class Features(Stateful):
    """The last hidden layer of a network with one head for v_b and one for v_1."""

    saved = ("normaliser", "sizes", "weights", "moments", "updates", "prior", "random")

    def __init__(self, observation_size: int, width: int, seed: int) -> None:
        self.normaliser = Normaliser(observation_size)
        self.random = torch.Generator().manual_seed(seed)
        self.sizes = [observation_size, width, width, 2]
        count = sum((before + 1) * after for before, after in pairwise(self.sizes))
        self.weights = 2 * torch.rand(count, generator=self.random, dtype=torch.float32) - 1
        for weight, bias in layers_of(self.weights, self.sizes):
            weight /= weight.shape[1] ** 0.5
            bias /= weight.shape[1] ** 0.5
        self.moments, self.updates = torch.zeros(2, count, dtype=torch.float32), 0  # Adam's
        self.prior = torch.zeros(width, 2, dtype=torch.float64)  # the last values, in the features

    def __call__(self, observations: Floats) -> Tensor:
        """[N, F] in float32."""
        layers, standardise = layers_of(self.weights, self.sizes), self.normaliser.frozen()
        features = self.weights.new_empty(len(observations), self.sizes[-2])
        for rows, out in zip(
            torch.from_numpy(observations).split(CHUNK), features.split(CHUNK), strict=True
        ):
            out.copy_(Pass(layers, standardise(rows), silu=True).inputs[-1])
        return features

    def restandardise(self, observations: Floats, keep: bool) -> None:
        """With `keep`, the first layer makes up for the new statistics."""
        reader = layers_of(self.weights, self.sizes)[0] if keep else None
        self.normaliser.follow(torch.from_numpy(observations), reader)

    def learn(self, observations: Floats, values: Tensor) -> None:
        """Move toward `values` [N, 2]. Only their shape matters, so their unit is removed."""
        updates = _UPDATES[self.sizes[1] > _NARROW]
        rows = torch.randint(len(values), (updates, _MINIBATCH), generator=self.random)
        spread, mean = torch.std_mean(values, 0, correction=0)
        targets = ((values[rows] - mean) / torch.where(spread > 0, spread, 1.0)).float()
        emphasis = self.weights.new_tensor(_EMPHASIS) / _MINIBATCH
        gradient, standardise = torch.empty_like(self.weights), self.normaliser.frozen()
        layers, slopes = (layers_of(flat, self.sizes) for flat in (self.weights, gradient))
        arrays = self.weights.numpy(), gradient.numpy(), *self.moments.numpy()
        for batch, target in zip(rows.numpy(), targets, strict=True):
            forward = Pass(layers, standardise(torch.from_numpy(observations[batch])), silu=True)
            forward.pull((forward.outputs - target) * emphasis, slopes)  # of the squared error
            self.updates += 1
            adam(*arrays, self.updates, _RATE)

    def remember(self, observations: Floats, values: Tensor, ridge: float) -> None:
        """Express `values` [N, 2] in the features as they now are. `ridge` is relative."""
        every = 1 + len(values) // (2 * CHUNK)
        features, values = self(observations[::every]), values[::every]
        features -= features.mean(0)
        values = values - values.mean(0)
        gram, unit = (features.T @ features).double(), values.abs().amax(0) + 1e-300
        target = (features.T @ (values / unit).float()) * unit
        gram.diagonal().add_(ridge * gram.trace() + 1e-12)
        self.prior = torch.linalg.solve(gram, target)


@compiled
def adam(weights: Any, gradient: Any, first: Any, second: Any, updates: int, rate: float) -> None:
    """Kingma and Ba's update. torch's own takes as long as a whole pass of this network."""
    length, scale = np.float32(rate / (1 - 0.9**updates)), np.float32(1 / (1 - 0.999**updates))
    for k in range(len(weights)):
        first[k] += np.float32(0.1) * (gradient[k] - first[k])
        second[k] += np.float32(0.001) * (gradient[k] * gradient[k] - second[k])
        weights[k] -= length * first[k] / (np.sqrt(scale * second[k]) + np.float32(1e-8))
