"""Share your own network over the rows of an observation.

nbwpg train --env items --policy examples/own_row_network.py:RowNet
"""

import torch
from torch import Tensor, nn


class RowNet(nn.Module):
    rows = True  # so it gets [batch, rows, features], and returns [batch, rows, outputs]

    def __init__(self, features: int, outputs: int) -> None:
        super().__init__()
        self.own = nn.Sequential(nn.Linear(features, 32), nn.Tanh())
        self.head = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, outputs))

    def forward(self, rows: Tensor) -> Tensor:
        own = self.own(rows)
        others = own.mean(1, keepdim=True).expand_as(own)  # a mean ignores the rows' order
        return self.head(torch.cat([own, others], -1))
