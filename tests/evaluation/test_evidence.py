"""No figure claims more than the steps have shown, or than is possible."""

import json

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from written import Written

from nbwpg_torch import compare, train
from nbwpg_torch.actor_critic.prices import Prices
from nbwpg_torch.envs.limits import parse_limit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Ward(Written):
    """Opening serves one patient, and sparks with the given chance. The rent is always due."""

    observation_space, action_space = Discrete(2), Discrete(2)

    def __init__(self, chance=1e-5):
        self.chance, self.served, self.spark = chance, 0, 0

    def observe(self):
        return int(self.np_random.integers(2))

    def info(self):
        return {"rent": 1, "served": self.served, "spark": self.spark}

    def pay(self, action):
        self.served, self.spark = action, action * (self.np_random.random() < self.chance)
        return -float(action)


def judged(action, limit, **arguments):
    found = compare(Ward, {"": lambda _: action}, limits=[limit], steps=4_000, env_kwargs=arguments)
    json.dumps(found, allow_nan=False)
    return found[""]["limits"][limit]


@pytest.mark.parametrize("limit", ["spark<=1e-6", "spark/served<=1e-6"])
def test_no_events_seen_is_no_rate_of_0(limit):
    found = judged(1, limit)
    assert (found["estimate"], found["interval"][0], found["verdict"]) == (0, 0, "unclear")
    assert 3 / 4_000 < found["interval"][1] < 10 / 4_000  # the rule of three
    assert judged(1, limit.replace("1e-6", "0.01"))["verdict"] == "met"


def test_a_share_stays_between_0_and_1():
    assert judged(1, "spark/served<=0.5", chance=0.9995)["interval"][1] == 1
    assert judged(1, "spark/served<=0.5", chance=0.0005)["interval"][0] == 0


def test_a_ratio_with_nothing_below_it_meets_no_limit(nbwpg):
    endless, empty = judged(0, "rent/served<=2"), judged(0, "spark/served<=2")
    assert (endless["met"], endless["verdict"], endless["estimate"]) == (False, "missed", 1e300)
    assert (empty["met"], empty["verdict"], empty["estimate"]) == (False, "unclear", None)
    flags = "--limit", "rent/served<=2", "--limit", "spark/served<=2", "--steps", 4_000
    said = nbwpg("train", "--env", f"{__file__}:Ward", "--baseline", f"{__file__}:shut", *flags)
    assert "Your rule misses the limit rent/served<=2, with infinity." in said.out
    assert "spark/served<=2, with 0 over 0." in said.out


def shut(_):
    return 0


def test_a_rule_that_pays_nothing_for_ever_has_no_episodes():
    assert compare(Ward, {"": shut}, steps=2_000)[""]["unit"] == "step"


@pytest.mark.parametrize(
    ("error", "log_price", "price"),
    [(0.01, 2.0, np.exp(2)), (-0.5, -6.0, 0), (-0.1, -1.0, None), (0.5, 6.0, None)],
    ids=["on target", "slack", "still falling", "out of reach"],
)
def test_a_price_is_0_only_once_it_has_fallen_to_nothing(error, log_price, price):
    prices = Prices([parse_limit("lost<=1")], ["lost"])
    prices.history = [[[error + 0.02 * (-1) ** k], [log_price]] for k in range(30)]
    assert prices.settled() == [pytest.approx(price)]


class Tickets(Written):
    """Five tickets at 2 each, with 12 days to sell them. The deadline is a truncation."""

    observation_space, action_space = Box(0, 12, (3,)), Discrete(2)

    def __init__(self, chance):
        self.chance = chance

    def observe(self):
        return np.array([5 - self.level, 12 - self.time, self.np_random.random()], "f")

    def step(self, action):
        sold, self.time = self.np_random.random() < self.chance, self.time + 1
        self.level += sold
        return self.observe(), 2.0 * sold, self.level == 5, self.time == 12, {}


@pytest.mark.parametrize("chance", [0.01, 0.25, 0.6])
def test_a_deadline_is_named_and_nothing_is_earned_beyond_it(chance):
    found = compare(Tickets, {"": shut}, env_kwargs={"chance": chance}, steps=4_000)[""]
    assert any("--on-truncation end" in text for text in found["warnings"])
    assert found["unit"] == "step" or found["bias"] <= 10


@pytest.mark.iterations(10)
def test_no_policy_is_said_to_beat_a_cost_of_nothing():
    class Wild(Written):
        observation_space, action_space = Discrete(40), Discrete(8)

        def pay(self, action):
            self.level = int(self.np_random.integers(40))
            return -1000.0 * (self.np_random.random() < 0.02)

    summary = train(Wild, steps=3_000).summary
    assert 0 < summary["gain_tolerance"] < 30


class Pantry(Written):
    """What is bought is paid back in full a step later, so every policy has a gain of 1."""

    observation_space, action_space = Box(0, 2, (2,)), Discrete(2)

    def __init__(self, matters):
        self.matters = matters

    def observe(self):
        return np.array([self.level, self.np_random.random()], "f")

    def pay(self, action):
        held, self.level = self.level, action * self.matters
        return 1 + held - self.level + 0.1 * self.np_random.normal()


@pytest.mark.iterations(12)
@pytest.mark.parametrize("matters", [False, True])
def test_a_tie_in_gain_is_not_taken_for_actions_without_effect(matters):
    summary = train(Pantry, env_kwargs={"matters": matters}, steps=12_000).summary
    assert any("no better than where" in text for text in summary["warnings"]) != matters


@pytest.mark.parametrize(("sign", "cause"), [(-1, "growing"), (1, "slow")])
def test_only_a_state_that_grows_for_the_worse_is_called_unstable(sign, cause):
    class Climb(Written):
        observation_space, action_space = Box(0, np.inf, (1,)), Discrete(2)

        def observe(self):
            return np.array([self.level], "f")

        def pay(self, action):
            self.level += self.np_random.normal(0.3)
            return sign * self.level

    assert compare(Climb, {"": shut}, steps=4_000)[""]["doubt"]["cause"] == cause
