"""What many actions, and a user's own module, add to the network learner's time."""

import statistics
import time
from functools import partial

from gymnasium.spaces import Discrete
from torch import nn

from benchmarks import plain
from benchmarks.harness import Bench, publish, spread
from nbwpg_torch import train

STEPS = 300_000


class FineOrders(plain.LostSales):
    """The same shop, with its 16 order sizes spread over more actions."""

    def __init__(self, actions: int) -> None:
        super().__init__(4, 9, True)
        self.action_space, self.unit = Discrete(actions), 15 / (actions - 1)

    def move(self, order):
        return super().move(round(int(order) * self.unit))


def own_module(norm: bool) -> nn.Module:
    """Of the built-in network's size. With a norm it is no plain perceptron, and needs autograd."""
    first = [nn.Linear(4, 64), *[nn.LayerNorm(64)] * norm, nn.Tanh()]
    return nn.Sequential(*first, nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 16))


CASES = {
    "16 actions": (16, None),
    "201 actions": (201, None),
    "your own perceptron": (16, partial(own_module, False)),
    "the same with a `LayerNorm`": (16, partial(own_module, True)),
}


def seconds_of_each(seed: int) -> list[float]:
    """One after the other in one process, so that the machine's speed affects all alike."""
    train(partial(FineOrders, 16), steps=5_000)  # so that nothing is left to load
    seconds = []
    for actions, build in CASES.values():
        began = time.process_time()
        train(partial(FineOrders, actions), policy=build and build(), steps=STEPS, seed=seed)
        seconds.append(time.process_time() - began)
    return seconds


def learner(bench: Bench) -> None:
    (runs,) = bench.by_seed([partial(seconds_of_each)])
    rows = [
        (
            name,
            f"{statistics.median(run[k] for run in runs):.0f} s",
            spread([run[k] / run[0] for run in runs], ".2f"),
        )
        for k, name in enumerate(CASES)
    ]
    publish("learner", ("case", "CPU time", "relative time"), rows)
