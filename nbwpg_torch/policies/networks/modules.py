"""The built-in policies. Each maps a batch of observations to action logits (or means)."""

import numpy as np
import torch
from torch import Tensor, nn

from nbwpg_torch.mdp.model import Floats


class Sigmoid(nn.Module):
    """The paper's policy: action 0 with probability sigmoid(theta0 * state + theta1)."""

    def __init__(self, init: tuple[float, float] = (0.0, 0.0)) -> None:
        super().__init__()
        self.theta = nn.Parameter(torch.tensor(init, dtype=torch.float64))

    def forward(self, one_hot: Tensor) -> Tensor:
        logit = self.theta[0] * one_hot.argmax(-1) + self.theta[1]
        return torch.stack([logit, torch.zeros_like(logit)], dim=-1)


def parameter_grid(resolution: int) -> Floats:
    """[resolution^2, 2] the sigmoid policy's parameters from -10 to 10; theta1 changes fastest."""
    axis = np.linspace(-10, 10, resolution)
    return np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)


class Softmax(nn.Module):
    """One logit for each state and action."""

    def __init__(self, observation_size: int, action_count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(observation_size, action_count, dtype=torch.float64))

    def forward(self, one_hot: Tensor) -> Tensor:
        return self.logits[one_hot.argmax(-1)]


class MLP(nn.Sequential):
    """Two hidden layers. The last layer starts small, so the first policy is nearly uniform."""

    def __init__(self, observation_size: int, action_count: int, width: int = 32) -> None:
        first, second = nn.Linear(observation_size, width), nn.Linear(width, width)
        last = nn.Linear(width, action_count)
        for layer, scale in ((first, 1.0), (second, 1.0), (last, 0.01)):
            nn.init.orthogonal_(layer.weight, scale)
            nn.init.zeros_(layer.bias)
        super().__init__(first, nn.Tanh(), second, nn.Tanh(), last)

    @torch.no_grad()
    def spread_out(self) -> "MLP":
        """Start each first unit bent somewhere within standardised inputs, as thresholds need."""
        weight, bias = self[0].parameters()
        weight.div_(weight.norm(dim=1, keepdim=True))
        bias.normal_(0, 0.5)
        return self


class Gaussian(nn.Module):
    """Appends learned log standard deviations to a module whose last outputs are means."""

    def __init__(self, mean: nn.Module, amounts: int) -> None:
        super().__init__()
        self.mean = mean
        self.log_std = nn.Parameter(next(mean.parameters()).new_full((amounts,), -0.5))

    def forward(self, observations: Tensor) -> Tensor:
        mean = self.mean(observations)
        return torch.cat([mean, self.log_std.expand(mean.shape[0], -1)], dim=-1)
