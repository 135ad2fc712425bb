"""Environments as people write them. Each has a right answer that can be worked out by hand."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete


class Written(gymnasium.Env):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level = self.time = 0
        return self.observe(), self.info()

    def step(self, action):
        assert self.action_space.contains(action)
        self.time += 1
        reward = self.pay(action)
        return self.observe(), reward, self.is_over(), False, self.info()

    def observe(self):
        return self.level

    def info(self):
        return {}

    def is_over(self):
        return False


class Tank(Written):
    """Fill for 1, drain for 3, or wait. The best gain is 1; draining it empty would earn 3."""

    def __init__(self, mask="method", vector=False, render_mode=None):
        self.where, self.action_space = mask, Discrete(3)
        self.level_space = Box(0, 2, (1,)) if vector else Discrete(3)
        self.observation_space = self.level_space
        if mask == "method":
            self.action_masks = self.allowed
        if mask == "observation":
            self.observation_space = Dict(
                level=self.level_space, action_mask=Box(0, 1, (3,), "int8")
            )

    def allowed(self):
        return np.array([self.level < 2, self.level > 0, True], "int8")

    def observe(self):
        level = np.full(1, self.level, "float32") if self.level_space.shape else self.level
        return (
            {"level": level, "action_mask": self.allowed()}
            if self.where == "observation"
            else level
        )

    def info(self):
        return {"action_mask": self.allowed().tolist()} if self.where == "info" else {}

    def pay(self, action):
        assert self.allowed()[action]
        self.level += (1, -1, 0)[action]
        return (-1, 3, 0)[action]


class Lines(Written):
    """Speeds for two lines, the second of which is down. The best is the first at full speed."""

    observation_space = Discrete(1)

    def __init__(self, sizes, form):
        self.action_space = MultiDiscrete(sizes)
        self.masks = form((np.ones(sizes[0], "int8"), np.eye(sizes[1], dtype="int8")[0]))

    def info(self):
        return {"action_mask": self.masks}

    def pay(self, action):
        assert action[1] == 0
        return float(action[0] + 2 * action[1])


class Crane(Written):
    """Two loads. In a storm, and only then, a mask keeps their sum to 6. Otherwise 15 is best."""

    observation_space, action_space = Box(0, 1, (1,)), MultiDiscrete([6, 6])
    LIGHT = np.add.outer(range(6), range(6)) <= 6

    def __init__(self, storms):
        self.storms = storms

    def observe(self):
        self.calm = self.np_random.random(1, "float32")
        return self.calm

    def info(self):
        return {"action_mask": self.LIGHT} if self.calm < self.storms else {}

    def pay(self, action):
        assert self.calm >= self.storms or self.LIGHT[tuple(action)]
        return float(2 * action[0] + action[1])


class Bakery(Written):
    """Demand is uniform on 80 to 120, at a price of 5 and a cost of 2: bake 104, and earn 276."""

    observation_space = Box(0, 1, (1,))

    def __init__(self, low, high):
        self.action_space = Box(low, high, (1,))

    def observe(self):
        return np.zeros(1, "float32")

    def pay(self, action):
        return 5 * min(float(action[0]), self.np_random.uniform(80, 120)) - 2 * float(action[0])


class Store(Written):
    """A shelf of 5, and a demand of 0 to `most`. The best gain is 2.990625 if that is 3."""

    def __init__(self, most, orders=None, keyed=False, unseeded=False):
        self.most, self.keyed, self.unseeded = most, keyed, unseeded
        self.observation_space = Dict(left=Discrete(6), out=Discrete(2)) if keyed else Discrete(6)
        self.action_space = orders or Discrete(6)

    def observe(self):
        return {"out": int(not self.level), "left": self.level} if self.keyed else self.level

    def pay(self, action):
        order, random = (
            int(np.sum(action)),
            np.random.default_rng() if self.unseeded else self.np_random,
        )
        shelf = min(self.level + order, 5)
        self.level = max(shelf - int(random.integers(self.most + 1)), 0)
        return 4 * (shelf - self.level) - order - 2 * (order > 0) - 0.3 * self.level


class Orchard(Written):
    """Wait two years. Then fell it for 6, or pick 1 a year for ever: gain 1 and bias -2."""

    action_space = Discrete(2)

    def __init__(self, vector):
        self.observation_space = Box(0, 2, (1,)) if vector else Discrete(3)

    def observe(self):
        age = min(self.time, 2)
        return np.full(1, age, "float32") if self.observation_space.shape else age

    def pay(self, action):
        self.level = self.time > 2 and not action
        return 0 if self.time <= 2 else 1 if action else 6

    def is_over(self):
        return bool(self.level)


class Shift(Written):
    """Run or service a machine, for a gain of 4/3. Its time limit is reported as a termination."""

    observation_space, action_space = Discrete(2), Discrete(2)

    def pay(self, action):
        reward = -2 if action else 2 - self.level
        self.level = int(not action and (self.level or self.np_random.random() < 0.2))
        return reward

    def is_over(self):
        return self.time == 30


class Catalogue(Written):
    """Eight orders of 0 to 8. Each unit away from the right one costs 1."""

    observation_space, action_space = Box(0, 1, (2,)), MultiDiscrete([9] * 8)
    right = np.arange(8) % 4

    def observe(self):
        return self.np_random.random(2, "float32")

    def pay(self, action):
        return -float(abs(action - self.right).sum())


class Jobs(Written):
    """A short job pays 2 in a time of 1, and a long one 6 in a time of 4 on average."""

    action_space = Discrete(2)

    def __init__(self, vector):
        self.observation_space, self.took = Box(0, 1, (1,)) if vector else Discrete(1), 0

    def observe(self):
        return self.np_random.random(1, "float32") if self.observation_space.shape else 0

    def pay(self, action):
        self.took = self.np_random.exponential(4) if action else 1
        return 6 if action else 2

    def info(self):
        return {"hours": self.took}


class Waste(Bakery):
    """Baking q wastes (q - 80)^2 / 80 on average."""

    waste = 0.0

    def pay(self, action):
        sold = min(float(action[0]), self.np_random.uniform(80, 120))
        self.waste = float(action[0]) - sold
        return 5 * sold - 2 * float(action[0])

    def info(self):
        return {"waste": self.waste}


class Stalls(Written):
    """Each row is a stall, whose demand goes up to its own size. `crowding` is a joint cost."""

    SIZES = np.array([20.0, 50, 100, 150])
    observation_space, action_space = Box(0, 200, (4, 1)), Box(0, 200, (4,))

    def __init__(self, shares=1.0, crowding=0.0):
        self.shares, self.crowding, self.told = shares, crowding, {}

    def observe(self):
        return np.float32(self.SIZES[:, None])

    def step(self, loaves):
        asked = self.SIZES * self.np_random.random(4)
        sold = np.minimum(asked, loaves)
        rewards = 4 * sold - loaves - self.crowding * loaves.sum() / 4
        info = {"lost": asked - sold, "asked": asked}
        info |= {"row_rewards": self.shares * rewards} if self.shares else {}
        return self.observe(), rewards.sum(), False, False, info
