"""Layers around a trained policy, so that what it takes and gives depends on the spaces alone.

How it was trained may differ: on a state's components, or with one softmax for each axis.
"""

from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.policies.distributions.basic import Axes
from nbwpg_torch.policies.distributions.parts import after_gate


def adapted(module: nn.Module, spaces: Spaces, available: Tensor | None) -> nn.Module:
    """`available` [S, A] holds the masks of a finite problem."""
    plain, view, like = spaces.plain_view(), spaces.view, next(module.parameters())
    layers = [module, Gate(spaces.row_axes)] if view.gate else [module]
    if spaces.layout:  # it must keep taking any number of rows
        return (nn.Sequential(*layers) if view.gate else module).eval()
    if plain.inputs != "numbers" and view.inputs == "numbers":
        assert spaces.states
        layers.insert(
            0, Components(torch.tensor(spaces.vectors(np.arange(spaces.states.size))).to(like))
        )
    if plain.outputs != view.outputs:
        layers.append(Joint(spaces.actions.axes))
    if (amounts := spaces.actions.amounts).open.any():
        layers.append(Stretch(torch.tensor(amounts.open), torch.tensor(amounts.origin)))
    module = nn.Sequential(*layers) if len(layers) > 1 else module
    if available is not None and not available.all():
        module = Masked(module, available)
    return module.to(like.device).eval()


class Components(nn.Module):
    """From one-hot states to their components."""

    table: Tensor

    def __init__(self, table: Tensor) -> None:
        super().__init__()
        self.register_buffer("table", table)  # [S, D]

    def forward(self, one_hot: Tensor) -> Tensor:
        return self.table[one_hot.argmax(-1)]


class Joint(nn.Module):
    """From the logits of each axis to those of every combination."""

    def __init__(self, axes: Axes) -> None:
        super().__init__()
        self.axes = list(axes)

    def forward(self, logits: Tensor) -> Tensor:
        parts = logits.split(self.axes, -1)
        return reduce(lambda a, b: (a[..., None] + b[..., None, :]).flatten(-2), parts)


class Gate(nn.Module):
    """Where all the rows wait, it leaves them only their first choices. `axes` are one row's."""

    def __init__(self, axes: Axes) -> None:
        super().__init__()
        self.axes = axes

    def forward(self, logits: Tensor) -> Tensor:
        rows = logits.unflatten(1, (-1, sum(self.axes)))
        return after_gate(rows, torch.ones_like(rows, dtype=torch.bool), self.axes).flatten(1)


class Stretch(nn.Module):
    """Puts the means and deviations of a Box's open axes in the action's own unit."""

    open: Tensor
    origin: Tensor

    def __init__(self, open_axes: Tensor, origin: Tensor) -> None:
        super().__init__()
        self.register_buffer("open", open_axes)
        self.register_buffer("origin", origin)

    def forward(self, outputs: Tensor) -> Tensor:
        count = len(self.open)
        logits, mean, log_std = outputs.tensor_split((-2 * count, -count), dim=-1)
        wide = self.origin.to(mean) + mean.sinh(), log_std + mean.cosh().log()
        stretched = torch.where(self.open, wide[0], mean), torch.where(self.open, wide[1], log_std)
        return torch.cat([logits, *stretched], dim=-1)


class Masked(nn.Module):
    """Gives the actions that a state does not offer a logit of minus infinity."""

    available: Tensor

    def __init__(self, module: nn.Module, available: Tensor) -> None:
        super().__init__()
        self.module = module
        self.register_buffer("available", available)  # [S, A]

    def forward(self, one_hot: Tensor) -> Tensor:
        return self.module(one_hot).masked_fill(~self.available[one_hot.argmax(-1)], -torch.inf)
