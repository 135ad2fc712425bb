"""One network for every row of an observation."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.spaces.rows import Layout
from nbwpg_torch.policies.networks.activations import Activated, Activation
from nbwpg_torch.policies.networks.perceptron import Layers


def as_rows(observations: Tensor, layout: Layout) -> Tensor:
    """[N, R, F] from flat observations. Each row gets a copy of the shared numbers."""
    flat = observations.flatten(1)
    if len(layout.widths) == 1:
        return flat.unflatten(1, (-1, layout.features))
    count = layout.count(flat.shape[1])
    kinds = list(zip(layout.widths, layout.by_row, strict=True))
    parts = flat.split([width * count if by_row else width for width, by_row in kinds], -1)
    each = [
        part.unflatten(1, (count, width)) if by_row else part[:, None].expand(-1, count, -1)
        for part, (width, by_row) in zip(parts, kinds, strict=True)
    ]
    return torch.cat(each, -1)


def as_inputs(observations: Tensor, layout: Layout) -> Tensor:
    """`as_rows`, as a network reads them.

    Where one row sells forty a day and another one, what decides is the ratio of stock to sales. In
    the logarithm, that is a difference.
    """
    table = as_rows(observations, layout)
    # This is asinh, which ONNX Runtime lacks for doubles.
    return (
        table.sign() * (table.abs() + (table**2 + 1).sqrt()).log() if layout.logarithmic else table
    )


def with_largest(table: Tensor, layout: Layout) -> Tensor:
    """`as_rows`, and beside each row the largest of each own number over all the rows."""
    largest = table[..., layout.own_columns].amax(1, keepdim=True)
    return torch.cat([table, largest.expand(-1, table.shape[1], -1)], -1)


class RowNetwork(nn.Module):
    """From [N, R, F] to [N, R, K]. Rows learn of each other through their mean and maximum.

    Those ignore the rows' order, so permuting the rows permutes the outputs (Zaheer et al. 2017).
    """

    rows = True

    def __init__(self, features: int, outputs: int, width: int = 32) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(features, width), nn.Linear(3 * width, width)
        self.last = nn.Linear(width, outputs)
        with torch.no_grad():
            own, pooled = self.second.weight.split([width, 2 * width], 1)
            for weight, scale in (
                (self.first.weight, 1),
                (own, 1),
                (pooled, 0.1),
                (self.last.weight, 0.01),
            ):
                weight.copy_(nn.init.orthogonal_(torch.empty_like(weight), scale))
            self.first.weight /= self.first.weight.norm(dim=1, keepdim=True)
            self.first.bias.normal_(0, 0.7)
            self.second.bias.zero_()
            self.last.bias.zero_()

    def forward(self, rows: Tensor) -> Tensor:
        own = self.first(rows).tanh()
        others = torch.cat([own.mean(1), own.amax(1)], -1)[:, None].expand(-1, rows.shape[1], -1)
        return self.last(self.second(torch.cat([own, others], -1)).tanh())


class RowPass:
    """One forward pass of a `RowNetwork`, differentiated by hand as in `Pass`."""

    def __init__(self, layers: Layers, inputs: Tensor, activation: Activation) -> None:
        (first, bias), (second, shift), self._last = layers
        self._count, width = len(inputs), len(bias)
        self._own, self._others = (x.contiguous() for x in second.split([width, 2 * width], 1))
        self._inputs = inputs.flatten(0, 1)
        self._first = Activated(torch.addmm(bias, self._inputs, first.T), activation)
        self._middle = self._first.values
        self._pooled = inputs.new_empty(self._count, 2 * width)
        self._largest = np.empty((self._count, width), np.int32)
        _pool(self._by_state(self._middle).numpy(), self._pooled.numpy(), self._largest)
        total = self._middle @ self._own.T
        self._by_state(total).add_(torch.addmm(shift, self._pooled, self._others.T)[:, None])
        self._second = Activated(total, activation)
        self.hidden = self._second.values  # [N * R, width]

    @cached_property
    def outputs(self) -> Tensor:
        """[N, R * K]."""
        return torch.addmm(self._last[1], self.hidden, self._last[0].T).view(self._count, -1)

    def pull(self, change: Tensor, gradient: Layers) -> None:
        change, width = change.reshape(len(self.hidden), -1), len(self._own)
        first, second, last = gradient
        torch.mm(change.T, self.hidden, out=last[0])
        torch.sum(change, 0, out=last[1])
        change = self._second.through(change @ self._last[0])
        summed = self._by_state(change).sum(1)
        second[0][:, :width] = change.T @ self._middle
        second[0][:, width:] = summed.T @ self._pooled
        torch.sum(summed, 0, out=second[1])
        change, (mean, largest) = change @ self._own, (summed @ self._others)[:, None].chunk(2, -1)
        rows = self._by_state(change)
        rows.add_(mean, alpha=1 / rows.shape[1]).scatter_add_(1, self._index, largest)
        torch.mm(self._first.through(change).T, self._inputs, out=first[0])
        torch.sum(change, 0, out=first[1])

    def push(self, direction: Layers) -> Tensor:
        (first, bias), (second, shift), (last, offset) = direction
        own, others = second.split([len(bias), 2 * len(bias)], 1)
        change = self._first.through(torch.addmm(bias, self._inputs, first.T))
        rows = self._by_state(change)
        pooled = torch.cat([rows.mean(1), rows.gather(1, self._index)[:, 0]], -1)
        shared = torch.addmm(shift, self._pooled, others.T).addmm_(pooled, self._others.T)
        change = (change @ self._own.T).addmm_(self._middle, own.T)
        self._by_state(change).add_(shared[:, None])
        change = torch.addmm(offset, self.hidden, last.T).addmm_(
            self._second.through(change), self._last[0].T
        )
        return change.view(self._count, -1)

    @cached_property
    def _index(self) -> Tensor:
        return torch.from_numpy(self._largest).long()[:, None]

    def _by_state(self, values: Tensor) -> Tensor:
        return values.view(self._count, -1, values.shape[-1])


@compiled
def _pool(values: Any, pooled: Any, largest: Any) -> None:
    """The mean and the maximum over the rows of `values` [N, R, W], and the row of the latter."""
    _, rows, width = values.shape
    for state in range(len(values)):
        total = np.zeros(width, np.float32)
        most = values[state, 0].copy()
        where = np.zeros(width, np.int32)
        for row in range(rows):
            here = values[state, row]
            for k in range(width):
                total[k] += here[k]
                where[k] = row if here[k] > most[k] else where[k]
                most[k] = max(most[k], here[k])
        for k in range(width):
            pooled[state, k], pooled[state, width + k] = total[k] / rows, most[k]
            largest[state, k] = where[k]


class EndToEnd(nn.Module):
    """Lays the rows' outputs end to end. Amounts get log deviations, which the rows share."""

    def __init__(self, network: nn.Module, amounts: int) -> None:
        super().__init__()
        self.network, like = network, next(network.parameters())
        self.log_std = nn.Parameter(like.new_full((amounts,), -0.5)) if amounts else None

    def forward(self, rows: Tensor) -> Tensor:
        outputs = self.network(rows).flatten(1)
        if self.log_std is None:
            return outputs
        return torch.cat([outputs, self.log_std.expand(*rows.shape[:2], -1).flatten(1)], -1)
