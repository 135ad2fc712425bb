"""Train on your own environment, which needs only reset and step.

python examples/own_environment.py
nbwpg train --env examples/own_environment.py:Shop
nbwpg train --env examples.own_environment:Shop-v0
"""

from typing import Any

import gymnasium
from gymnasium.spaces import Discrete

from nbwpg_torch import train


class Shop(gymnasium.Env):
    """A shelf holds 0 to 4 items. Refilling it costs 3, and each item costs 0.2 a day to keep."""

    observation_space, action_space = Discrete(5), Discrete(2)
    observation_names, action_names = ("stock",), ("wait", "refill")

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.stock = 0
        return self.stock, {}

    def step(self, refill: Any) -> tuple[int, float, bool, bool, dict]:
        stock = 4 if refill else self.stock
        sold = min(stock, int(self.np_random.integers(2)))
        self.stock = stock - sold
        return self.stock, 5.0 * sold - 3.0 * refill - 0.2 * self.stock, False, False, {}


def today(stock: int) -> int:
    """The rule to beat: refill when the last item is left, or none."""
    return int(stock <= 1)


gymnasium.register("Shop-v0", Shop)

if __name__ == "__main__":
    result = train(Shop, seed=0, steps=50_000)
    print("gain between", *result.summary["interval"]["gain"])
    print("refill at stock:", [stock for stock in range(5) if result.act(stock)])
