"""The operations problems as a user would write them: plain Python, one copy at a time."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.problems.environments import FiniteEnv


class Plain(gymnasium.Env):
    """`sizes` bound the state's components. With `box`, they are shown as floats."""

    def __init__(
        self, sizes: list[int], actions: gymnasium.Space, box: bool, least: int = 0
    ) -> None:
        start = np.array([least] + [0] * (len(sizes) - 1))
        self.observation_space = (
            Box(-np.inf, np.inf, (len(sizes),)) if box else MultiDiscrete(sizes, start=start)
        )
        self.action_space, self.dtype = actions, self.observation_space.dtype

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = [0] * self.observation_space.shape[0]
        return np.array(self.state, self.dtype), {}

    def step(self, action):
        cost = self.move(action)
        return np.array(self.state, self.dtype), -cost, False, False, {}


class LostSales(Plain):
    def __init__(self, lead: int, penalty: float, box: bool) -> None:
        super().__init__([101] + [16] * (lead - 1), Discrete(16), box)
        self.penalty = penalty

    def move(self, order):
        left = self.state[0] - int(self.np_random.poisson(5))
        self.state = [*self.state[1:], int(order)]
        self.state[0] = min(self.state[0] + max(left, 0), 100)
        return left if left > 0 else -self.penalty * left


class CrissCross(Plain):
    """In the regime BM."""

    def __init__(self, box: bool) -> None:
        super().__init__([41] * 3, Discrete(2), box)

    def move(self, action):
        one, two, three = jobs = self.state
        cost, event = one + two + three, 6.2 * self.np_random.random()
        serves_first = three == 0 if action else one > 0
        if event < 1.2:
            jobs[0 if event < 0.6 else 2] += 1
        elif event < 3.2 and serves_first and one:
            jobs[0], jobs[1] = one - 1, two + 1
        elif 3.2 <= event < 5.2 and not serves_first and three:
            jobs[2] -= 1
        elif event >= 5.2 and two:
            jobs[1] -= 1
        self.state = [min(count, 40) for count in jobs]
        return cost


class DualSourcing(Plain):
    def __init__(self, box: bool) -> None:
        super().__init__([41, 6], MultiDiscrete([6, 6]), box, least=-10)

    def move(self, action):
        slow, instant = action.tolist()
        left = self.state[0] + instant - int(5 * self.np_random.random())
        self.state = [min(max(left + self.state[1], -10), 30), slow]
        return 20 * instant + (5 * left if left > 0 else -495 * left)


def queue_as_vectors(name: str) -> gymnasium.Env:
    """Observed as (jobs, arrival)."""
    shown = [np.array(divmod(state, 2), np.float32) for state in range(42)]
    env = FiniteEnv(PROBLEMS[name].build())
    return gymnasium.wrappers.TransformObservation(env, shown.__getitem__, Box(0, 20, (2,)))
