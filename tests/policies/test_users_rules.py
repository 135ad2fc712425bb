"""A user's rule can neither change the environment nor keep state unnoticed."""

import functools
import itertools
import random
from collections import deque

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from written import Written

from nbwpg_torch import InputError, compare, train

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Dice(Written):
    observation_space, action_space = Discrete(6), Discrete(2)

    def observe(self):
        return int(self.np_random.integers(6))

    def pay(self, action):
        return float(action)


def counter(period):
    days = itertools.count(1)
    return lambda _: int(next(days) % period == 0)


def late_switch():
    days = itertools.count()
    return lambda _: int(next(days) > 1500)


class Trend:
    last = 0

    def __call__(self, roll):
        rises, self.last = roll > self.last, roll
        return int(rises)


def random_counter():
    count, draws = counter(3), np.random.default_rng(0)
    return lambda roll: count(roll) if draws.random() < 0.7 else 0


@pytest.mark.parametrize(
    "make",
    [lambda: counter(3), lambda: counter(365), late_switch, Trend, random_counter],
    ids=["short count", "long count", "switch", "memory", "random count"],
)
def test_a_rule_that_keeps_state_is_refused(make):
    with pytest.raises(InputError, match="keeps state between calls"):
        compare(Dice, {"mine": make()}, steps=3_000)


def test_it_is_refused_as_a_baseline_too():
    with pytest.raises(InputError, match="keeps state between calls"):
        train(Dice, baseline=counter(4), steps=40_000)


class Coin:
    def __init__(self):
        self.draws, self.log = np.random.default_rng(1), []

    def flip(self, roll):
        self.log.append(roll)
        return int(self.draws.random() < 0.5)


HARMLESS = {
    "NumPy's own generator": lambda _: np.random.randint(2),
    "Python's": lambda _: random.choice((0, 1)),
    "an object's, with a log": Coin().flip,
    "a space's": lambda _, space=Discrete(2): space.sample(),  # noqa: B008
    "a cache": functools.cache(lambda roll: roll % 2),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_random_numbers_a_log_and_a_cache_are_no_state(name):
    rule = HARMLESS[name]
    found = compare(Dice, {"": lambda roll: rule(roll)}, steps=3_000)[""]
    assert found["gain"] == pytest.approx(0.5, abs=0.06)


class Open(Written):
    """It shows the very objects that it pays by."""

    observation_space, action_space = Dict(shelf=Dict(stock=Box(0, 99, (1,)))), Discrete(2)

    def __init__(self):
        self.stock, self.queue = np.ones(1, "f"), deque([1])

    def observe(self):
        return {"shelf": {"stock": self.stock}}

    def info(self):
        return {"queue": self.queue}

    def pay(self, action):
        return float(self.stock[0]) + len(self.queue)


def test_a_rule_that_works_in_place_changes_only_its_own_copy():
    def meddle(seen, info):
        seen["shelf"]["stock"] += 4
        info["queue"].append(1)
        return 0

    assert compare(Open, {"": meddle}, steps=500)[""]["gain"] == pytest.approx(2)
