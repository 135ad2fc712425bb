"""An environment that is made anew for each rollout, with arguments drawn from their ranges."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium
import numpy as np

from nbwpg_torch.envs.spaces.masks import mask_method

Ranges = Mapping[str, tuple[float, float]]  # two whole ends mean whole numbers


class Varied(gymnasium.Wrapper):
    """Copies that share a seed draw the same arguments."""

    def __init__(self, env: gymnasium.Env, make: Callable[..., Any], ranges: Ranges) -> None:
        super().__init__(env)
        self._make, self._ranges, self._random = make, ranges, np.random.default_rng()
        if mask_method(env):
            self.action_masks = lambda: mask_method(self.env)()  # type: ignore[misc]

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        self._random = self._random if seed is None else np.random.default_rng([seed, 2])
        self.env.close()  # first, since a simulator may allow only one instance
        self.env = self._make(**{name: self._drawn(*ends) for name, ends in self._ranges.items()})
        return self.env.reset(seed=int(self._random.integers(2**31)), options=options)

    def _drawn(self, low: float, high: float) -> float:
        if isinstance(low, int) and isinstance(high, int):
            return int(self._random.integers(low, high, endpoint=True))
        return float(self._random.uniform(low, high))
