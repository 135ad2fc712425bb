"""State features that are learned by predicting v_b and v_1."""

import torch
from torch import Tensor, nn

from nbwpg_torch.stateful import Stateful

_WIDTH = 64
_UPDATES, _MINIBATCH = 100, 256
_EMPHASIS = torch.tensor([1.0, 0.1])  # v_b decides most steps; v_1 only breaks ties


class Features(Stateful):
    """The last hidden layer of a network with one head for v_b and one for v_1."""

    saved = ("network", "adam", "random")

    def __init__(self, observation_size: int, seed: int) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            layers = nn.Linear(observation_size, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
            body = nn.Sequential(layers[0], nn.SiLU(), layers[1], nn.SiLU())
            self.network = nn.Sequential(body, nn.Linear(_WIDTH, 2))
        self.adam = torch.optim.Adam(self.network.parameters(), 3e-3, fused=True)
        self.random = torch.Generator().manual_seed(seed)

    @torch.no_grad()
    def __call__(self, observations: Tensor) -> Tensor:
        """[N, F]."""
        return self.network[0](observations.float()).double()

    def learn(self, observations: Tensor, values: Tensor) -> None:
        """Move toward `values` [N, 2]. Only their shape matters, so their unit is removed."""
        spread = values.std(0, correction=0)
        inputs = observations.float()
        targets = ((values - values.mean(0)) / torch.where(spread > 0, spread, 1.0)).float()
        for rows in torch.randint(len(inputs), (_UPDATES, _MINIBATCH), generator=self.random):
            self.adam.zero_grad()
            ((self.network(inputs[rows]) - targets[rows]) ** 2 * _EMPHASIS).mean().backward()
            self.adam.step()
