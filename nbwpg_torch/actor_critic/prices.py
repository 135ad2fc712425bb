"""Keeping limits by charging for what they bound: a Lagrangian, with a PI controller on its prices.

The controller follows Stooke, Achiam and Abbeel (2020), but acts on the logarithm of each price,
so that no unit matters.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nbwpg_torch.actor_critic.critics.critic import Levels
from nbwpg_torch.envs.limits import Limit, usage_of
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.stateful import Stateful

CAUTION = 1.5  # standard errors by which a policy must seem to be inside a limit
_INTEGRAL, _PROPORTIONAL = 0.15, 0.5
_RANGE = 10.0  # of a price's logarithm, on each side of the first guess
_PACE = 0.2  # the weight of each new batch in the usage's spread
_NEGLIGIBLE = 0.01  # of the first guess at a price
_OFF_TARGET = 0.05  # a mean error beyond this shows a limit that is slack, or out of reach


class Prices(Stateful):
    """Each of K limits asks that a `usage`, which is linear in the M measures, stay in bounds."""

    saved = ("guess", "spread", "integral", "history")

    def __init__(self, limits: Sequence[Limit], measures: Sequence[str]) -> None:
        self.limits, (self._usage, self._allowance) = limits, usage_of(limits, measures)
        self.guess, self.spread, self.integral = np.zeros((3, len(limits)))
        self.history: list[list[list[float]]] = []  # [iterations, 2, K] the errors and log prices

    @property
    def charges(self) -> Floats:
        """[M + K] for the critic, on the columns that `with_usage` gives."""
        prices = np.exp(self.history[-1][1]) if self.history else np.zeros(len(self.limits))
        return np.append(np.zeros(len(self._usage)), prices)

    def with_usage(self, experience: Any) -> Any:
        measures = experience.measures
        if not self.limits:
            return experience
        return experience._replace(measures=np.concatenate([measures, measures @ self._usage], -1))

    def excess(self, levels: Levels, cautious: bool) -> Floats:
        """[K] how far each usage lies beyond its bound, in units of its usual size."""
        count = len(self.limits)
        beyond = levels.values[-count:] + cautious * CAUTION * levels.errors[-count:]
        return (beyond - self._allowance) / self.unit(levels)

    def unit(self, levels: Levels) -> Floats:
        return (levels.steps * self.spread / 2).clip(1e-100)

    def update(self, experience: Any, levels: Levels, cautious: bool) -> None:
        usage = experience.measures[..., -len(self.limits) :].reshape(-1, len(self.limits))
        spread = abs(usage - usage.mean(0)).mean(0)
        if not self.history:
            pay = abs(experience.reward - experience.reward.mean()).mean() or 1.0
            size = np.where(spread > 0, spread, abs(usage.mean(0)))
            self.guess, self.spread = np.log(pay / np.where(size > 0, size, 1.0)), spread
        self.spread = self.spread + _PACE * (spread - self.spread)
        error = self.excess(levels, cautious).clip(-1, 1)
        self.integral = (self.integral + _INTEGRAL * error).clip(-_RANGE, _RANGE)
        log_prices = self.guess + self.integral + _PROPORTIONAL * error
        self.history.append([error.tolist(), log_prices.tolist()])

    def settled(self) -> list[float | None]:
        """[K] the late prices: 0 for a limit that does not bind, and None for one not yet learned.

        A policy that stays off its limit shows only that its price is wrong, unless that is tiny.
        """
        errors, log_prices = self._late()
        slack = (errors.mean(1) < -_OFF_TARGET) | (errors <= 0).all(1)
        is_free = slack & (log_prices[:, -1] < self.guess + np.log(_NEGLIGIBLE))
        is_known = is_free | ~(slack | self.out_of_reach())
        prices = np.where(is_free, 0.0, np.exp(log_prices.mean(1))).tolist()
        return [price if known else None for price, known in zip(prices, is_known, strict=True)]

    def out_of_reach(self) -> Flags:
        """[K] the limits that no late policy kept."""
        return (self._late()[0] > 0).all(1)

    def bind(self) -> bool:
        """Whether any limit that can be kept costs something."""
        return any(
            x != 0 and not far for x, far in zip(self.settled(), self.out_of_reach(), strict=True)
        )

    def _late(self) -> Floats:
        """[2, K, iterations] the errors and the log prices."""
        return np.transpose(self.history[len(self.history) * 2 // 3 :], (1, 2, 0))
