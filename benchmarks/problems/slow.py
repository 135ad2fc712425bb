"""Simulators that keep a core busy. Like most users' files, this one does not import torch."""

import time
from typing import Any

import gymnasium

from benchmarks import plain

STEP_SECONDS = 2e-4


class Slow(plain.LostSales):
    """Lost sales, which gets the network critic."""

    def __init__(self) -> None:
        super().__init__(2, 4, True)

    def move(self, order):
        _spin(STEP_SECONDS)
        return super().move(order)


class SlowQueue(gymnasium.Wrapper):
    """The same delay on a problem that gets the table critic."""

    def __init__(self) -> None:
        super().__init__(gymnasium.make("nbwpg/queue-v0", disable_env_checker=True).unwrapped)

    def step(self, action: Any) -> Any:
        _spin(STEP_SECONDS)
        return self.env.step(action)


def _spin(seconds: float) -> None:
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass
