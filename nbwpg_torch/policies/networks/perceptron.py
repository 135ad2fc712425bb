"""Plain perceptrons, differentiated by hand.

They are so small that autograd's bookkeeping would cost several times their matrix products.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from nbwpg_torch.policies.networks.activations import Activated, Activation

Layers = list[tuple[Tensor, Tensor]]  # each one's weight and bias


def layers_of(flat: Tensor, sizes: Sequence[int], pools: bool = False) -> Layers:
    """Views of `flat`, laid out as the parameters of successive nn.Linear are.

    If it `pools`, the second layer also reads the mean and the maximum of the first.
    """
    shapes = [(after, before) for before, after in pairwise(sizes)]
    shapes[1] = shapes[1][0], shapes[1][1] * (3 if pools else 1)
    parts = flat.split([size for rows, columns in shapes for size in (rows * columns, rows)])
    return [(parts[2 * n].view(shape), parts[2 * n + 1]) for n, shape in enumerate(shapes)]


class Pass:
    """One forward pass over `inputs` [N, D], with an activation between the layers."""

    def __init__(self, layers: Layers, inputs: Tensor, activation: Activation) -> None:
        self._layers, self._hidden = layers, []
        self.inputs = [inputs]  # of each layer
        for weight, bias in layers[:-1]:
            self._hidden.append(Activated(torch.addmm(bias, self.inputs[-1], weight.T), activation))
            self.inputs.append(self._hidden[-1].values)

    @property
    def hidden(self) -> Tensor:
        return self.inputs[-1]

    @cached_property
    def outputs(self) -> Tensor:
        weight, bias = self._layers[-1]
        return torch.addmm(bias, self.inputs[-1], weight.T)

    def pull(self, change: Tensor, gradient: Layers) -> None:
        """Write into `gradient` that of the sum of `change` [N, O] times the outputs."""
        for n in reversed(range(len(self._layers))):
            torch.mm(change.T, self.inputs[n], out=gradient[n][0])
            torch.sum(change, 0, out=gradient[n][1])
            if n:
                change = self._hidden[n - 1].through(change @ self._layers[n][0])

    def push(self, direction: Layers) -> Tensor:
        """[N, O] the change in the outputs as the layers move along `direction`."""
        change = torch.addmm(direction[0][1], self.inputs[0], direction[0][0].T)
        for n, (weight, bias) in enumerate(direction[1:], 1):
            carried = self._hidden[n - 1].through(change)
            change = torch.addmm(bias, self.inputs[n], weight.T).addmm_(
                carried, self._layers[n][0].T
            )
        return change
