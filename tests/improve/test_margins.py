"""A limit is kept with its margin, whichever critic and whichever kind of environment it meets."""

from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import SyncVectorEnv
from scipy.stats import poisson
from written import Waste, Written

from nbwpg_torch import train

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning")]
MOST, MEAN = 7, 3


class Corner(Written):
    """Orders come at once, and each unit left costs 1. The stock shows as a float."""

    observation_space, action_space = Box(0, MOST, (1,)), Discrete(MOST + 1)
    lost = 0

    def observe(self):
        return np.float32([self.level])

    def info(self):
        return {"lost": self.lost}

    def pay(self, order):
        left = min(self.level + order, MOST) - self.np_random.poisson(MEAN)
        self.level, self.lost = max(left, 0), max(-left, 0)
        return -float(self.level)


def exactly_lost(act):
    demand, stocks = np.arange(40), np.arange(MOST + 1)
    left = np.array([min(x + act(np.float32([x])), MOST) for x in stocks])[:, None] - demand
    chances = poisson.pmf(demand, MEAN)
    moves = np.array([np.bincount(row.clip(0), chances, MOST + 1) for row in left])
    return np.linalg.matrix_power(moves, 200)[0] @ (-left).clip(0) @ chances


def test_a_small_box_gets_its_margin_from_the_table_and_keeps_no_steps_for_trials():
    """Ordering up to 4 loses 0.32 a period, and up to 5 loses 0.135. The best lies between."""
    result = train(Corner, steps=200_000, limits=["lost<=0.25"])
    assert result.summary["regime"] == "observation-table"
    assert 0.17 < exactly_lost(result.act) < 0.25
    stages = result.summary["stages"]
    assert "meet_limits" not in stages
    assert stages["probe"] + stages["learn"] == pytest.approx(180_000, abs=100)


def waste_of(result):
    return (float(result.act(np.zeros(1))[0]) - 80) ** 2 / 80


@pytest.mark.iterations(40)
def test_a_vector_environment_of_32_copies_gets_its_margin():
    def make():
        return SyncVectorEnv([partial(Waste, 60, 140)] * 32)

    result = train(make, steps=100_000, limits=["waste<=2"])
    assert result.summary["stages"]["meet_limits"] == pytest.approx(30_000, rel=0.05)
    assert 1.6 < waste_of(result) < 2  # without the limit it would be 7.2


@pytest.mark.iterations(40)
def test_a_plain_environment_does_too():
    result = train(partial(Waste, 60, 140), steps=40_000, copies=16, limits=["waste<=2"])
    assert 1.6 < waste_of(result) < 2.03
    assert result.summary["env_steps"] <= 40_000


@pytest.mark.iterations(5)
def test_a_budget_too_small_for_trials_goes_to_learning_and_says_so():
    summary = train(partial(Waste, 60, 140), steps=5_000, limits=["waste<=2"]).summary
    assert summary["stages"]["measure"] <= 520
    assert "too few steps to give the limits a margin" in "".join(summary["warnings"])
