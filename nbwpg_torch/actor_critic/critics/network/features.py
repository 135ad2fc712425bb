"""State features that are learned by predicting v_b and v_1."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.network.quadratic import Quadratic
from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.activations import Activation
from nbwpg_torch.policies.networks.actor import CHUNK, chunk_of
from nbwpg_torch.policies.networks.normaliser import Normaliser
from nbwpg_torch.policies.networks.perceptron import Layers, Pass, layers_of
from nbwpg_torch.policies.networks.rows import RowPass
from nbwpg_torch.stateful import Stateful

_ROWS_AT_ONCE = 1536


class Features(Stateful):
    """The last hidden layer of a network with one head for v_b and one for v_1.

    Where observations have rows, it is the mean over them of a network that they all share.
    """

    saved = ("normaliser", "quadratic", "sizes", "weights", "moments", "updates", "prior", "random")

    def __init__(self, spaces: Spaces, width: int, seed: int, by_row: bool = False) -> None:
        """With `by_row`, it is given one row's inputs at a time."""
        self.normaliser, self._rows = (
            Normaliser(spaces.observation_size, spaces.layout),
            spaces.rows,
        )
        self._minibatch = int(np.clip(_ROWS_AT_ONCE // spaces.rows, 8, tuning.MINIBATCH))
        if by_row:
            self.normaliser, self._rows = Normaliser(len(self.normaliser.mean)), 1
            self._minibatch = tuning.ROW_MINIBATCH
        self.random, self._pools = torch.Generator().manual_seed(seed), bool(self.normaliser.layout)
        self.sizes = [len(self.normaliser.mean), width, width, 2]
        self.begin_again()

    def begin_again(self) -> None:
        """With random weights, and no values."""
        width, self.quadratic = self.sizes[1], Quadratic()
        count = sum((before + 1) * after for before, after in pairwise(self.sizes))
        count += 2 * width**2 * self._pools
        self.weights = 2 * torch.rand(count, generator=self.random, dtype=torch.float32) - 1
        for weight, bias in self._layers(self.weights):
            weight /= weight.shape[1] ** 0.5
            bias /= weight.shape[1] ** 0.5
        self.moments, self.updates = torch.zeros(2, count, dtype=torch.float32), 0  # Adam's
        self.prior = torch.zeros(width, 2, dtype=torch.float64)  # the last values, in the features

    def __call__(self, observations: Floats) -> Tensor:
        """[N, F] in float32."""
        layers, standardise = self._layers(self.weights), self.normaliser.frozen()
        size, width = chunk_of(self._rows), self.sizes[-2]
        features = self.weights.new_empty(len(observations), width + self.quadratic.size)
        if self.quadratic.size:
            self.quadratic.write(observations, features[:, width:])
        for first in range(0, len(observations), size):
            inputs = standardise(torch.from_numpy(observations[first : first + size]))
            hidden = self._run(layers, inputs).hidden
            features[first : first + size, :width] = (
                hidden.view(len(inputs), self._rows, -1).mean(1) if self._pools else hidden
            )
        return features

    def restandardise(self, observations: Floats, keep: bool) -> None:
        """With `keep`, the first layer makes up for the new statistics."""
        reader = self._layers(self.weights)[0] if keep else None
        self.normaliser.follow(torch.from_numpy(observations), reader)

    def learn(
        self, observations: Floats, values: Tensor, focus: Floats | None, news: float
    ) -> None:
        """Move toward `values` [N, 2]. Only their shape matters, so their unit is removed.

        There are fewer updates if `news` is below 1.

        With a `focus` [N], rows are drawn in that proportion, each with the row after it. Their
        difference then counts as much as their level: in a slow chain it is a sliver of that. The
        network is then left only what a quadratic cannot fit.
        """
        updates = tuning.UPDATES[self.sizes[1] > tuning.CRITIC_WIDTHS[0] or self._pools]
        updates = max(round(news * updates), tuning.UPDATES[1])
        size, self.quadratic = self._minibatch, Quadratic()
        if focus is not None and observations.shape[1] <= tuning.QUADRATIC_INPUTS:
            values = self.quadratic.remainder(observations, values, focus)
        rows, pairing = self._draw(values, focus, updates, size)
        spread, mean = torch.std_mean(values, 0, correction=0)
        targets = ((values[rows] - mean) / torch.where(spread > 0, spread, 1.0)).float()
        emphasis = self.weights.new_tensor(tuning.EMPHASIS) / size
        gradient, standardise = torch.empty_like(self.weights), self.normaliser.frozen()
        layers, slopes = self._layers(self.weights), self._layers(gradient)
        arrays = self.weights.numpy(), gradient.numpy(), *self.moments.numpy()
        used, batches = rows.unique(return_inverse=True)
        inputs = standardise(torch.from_numpy(observations[used.numpy()]))
        for batch, target in zip(batches, targets, strict=True):
            forward = self._run(layers, inputs.index_select(0, batch))
            error = self._error(forward.outputs, target, emphasis)
            if pairing is not None:
                error += pairing * (error - error.roll(size // 2, 0))
            forward.pull(error, slopes)
            self.updates += 1
            adam(*arrays, self.updates, tuning.RATE)

    def remember(self, observations: Floats, values: Tensor, ridge: float) -> None:
        """Express `values` [N, 2] in the features as they now are. `ridge` is relative."""
        every = 1 + len(values) // max(2 * CHUNK // max(self._rows // 8, 1), 16 * self.sizes[1])
        features, values = self(observations[::every]), values[::every]
        features -= features.mean(0)
        values = values - values.mean(0)
        gram, unit = (features.T @ features).double(), values.abs().amax(0) + 1e-300
        target = (features.T @ (values / unit).float()) * unit
        gram.diagonal().add_(ridge * gram.trace() + 1e-12)
        self.prior = torch.linalg.solve(gram, target)

    def _draw(
        self, values: Tensor, focus: Floats | None, updates: int, size: int
    ) -> tuple[Tensor, Tensor | None]:
        """[updates, size] rows. If each half follows the other, [2] the weights of their gaps."""
        if focus is None:
            return torch.randint(len(values), (updates, size), generator=self.random), None
        count = updates * size // 2
        first = torch.from_numpy(focus).multinomial(count, True, generator=self.random)
        pairing = values.var(0) / (values[first] - values[first + 1]).square().mean(0)
        first = first.view(updates, -1)
        return torch.cat([first, first + 1], 1), pairing.nan_to_num(0.0, 0.0).clamp_max(1e8).float()

    def _layers(self, flat: Tensor) -> Layers:
        return layers_of(flat, self.sizes, self._pools)

    def _run(self, layers: Layers, inputs: Tensor) -> Pass | RowPass:
        return (RowPass if self._pools else Pass)(layers, inputs, Activation.SILU)

    def _error(self, outputs: Tensor, target: Tensor, emphasis: Tensor) -> Tensor:
        """The squared error's gradient. A sum of R rows varies sqrt(R) times as much as one."""
        if not self._pools:
            return (outputs - target) * emphasis
        total = outputs.view(len(target), -1, 2).sum(1) / self._rows**0.5
        return ((total - total.mean(0) - target + target.mean(0)) * emphasis).repeat(1, self._rows)


@compiled
def adam(weights: Any, gradient: Any, first: Any, second: Any, updates: int, rate: float) -> None:
    """Kingma and Ba's update. torch's own takes as long as a whole pass of this network."""
    length, scale = np.float32(rate / (1 - 0.9**updates)), np.float32(1 / (1 - 0.999**updates))
    for k in range(len(weights)):
        first[k] += np.float32(0.1) * (gradient[k] - first[k])
        second[k] += np.float32(0.001) * (gradient[k] * gradient[k] - second[k])
        weights[k] -= length * first[k] / (np.sqrt(scale * second[k]) + np.float32(1e-8))
