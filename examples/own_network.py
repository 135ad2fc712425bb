"""Train your own network.

python examples/own_network.py
nbwpg train --env B2 --policy examples/own_network.py:Net
"""

from torch import Tensor, nn

from nbwpg_torch import train


class Net(nn.Module):
    def __init__(self, observation_size: int, action_count: int) -> None:
        super().__init__()
        self.hidden = nn.Sequential(nn.Linear(observation_size, 32), nn.LayerNorm(32), nn.ReLU())
        self.head = nn.Linear(32, action_count)

    def forward(self, observations: Tensor) -> Tensor:
        return self.head(self.hidden(observations))


if __name__ == "__main__":
    result = train("B2", policy=Net(5, 2), seed=0)
    print(result.summary["exact"], "against", result.summary["optimum"])
    print("actions:", [result.act(state) for state in range(5)])
