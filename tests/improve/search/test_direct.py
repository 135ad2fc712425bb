"""The quick way to play a trial must give what the collector gives, or hand it over."""

from contextlib import closing
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from nbwpg_torch import InputError, tune
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.improve.search.trials import scores_of
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.runs.config import Config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Shelf(gymnasium.Env):
    """It writes each step's mask and lost sales into the same arrays."""

    observation_space, action_space = Box(0, 9, (1,)), Discrete(10)
    steps = 0

    def __init__(self, closes=None):
        self.closes, self.fits, self.lost = closes, np.ones(10, bool), np.zeros(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock, self.day = np.zeros(1, np.float32), 0
        self.fits[:] = True
        return self.stock, {"action_mask": self.fits}

    def step(self, order):
        Shelf.steps, self.day = Shelf.steps + 1, self.day + 1
        self.stock += np.arange(10)[order] - self.np_random.integers(5)
        self.lost[:], self.stock[:] = max(-self.stock[0], 0), max(self.stock[0], 0)
        self.fits[:] = np.arange(10) + self.stock <= 9
        info = {"action_mask": self.fits, "lost": self.lost, "time": 1 + self.day % 2}
        return self.stock, -self.stock[0] - 4 * self.lost[0], False, self.day == self.closes, info


def up_to(stock, level=3, kind=int):
    stock -= level  # in place, which must not reach the shelf
    return kind(max(-stock[0], 0))


def scores(make, directly, levels=range(8), rule=up_to, steps=4800):
    config, Shelf.steps = Config(duration_key="time"), 0
    problem = open_problem(config, make).measuring(["lost"], ())
    policy, values = FunctionPolicy(rule, problem, "up_to"), [{"level": x} for x in levels]
    with closing(open_collector(problem, 0, 8)) as collector:
        return scores_of(collector, policy, values, 1, steps, 5, problem.traits, False, directly)


@pytest.mark.parametrize(
    ("make", "rule", "wasted"),
    [(Shelf, up_to, 0), (partial(Shelf, 400), up_to, 400), (Shelf, partial(up_to, kind=float), 1)],
)
def test_both_ways_give_the_same_scores_and_count_every_step(make, rule, wasted):
    collected, direct = (scores(make, directly, rule=rule) for directly in (False, True))
    assert direct.values == pytest.approx(collected.values)
    assert np.ptp(direct.values[0, :, 1]) > 1
    assert direct.steps == Shelf.steps == 4800 + wasted
    assert direct.is_usual is (not wasted)


@pytest.mark.parametrize("length", [1, 2, 256, 257, 258])
def test_a_trial_of_any_length_is_played_only_once(length):
    found = scores(Shelf, True, steps=8 * length)
    assert found.is_usual and found.steps == 8 * length


def test_an_action_that_the_mask_forbids_is_still_refused_by_name():
    def greedy(stock, level):
        return level

    with pytest.raises(InputError, match=r"level=7, returned 7, which the action mask forbids"):
        scores(Shelf, True, [0] * 7 + [7], partial(greedy, level=0))


def test_a_late_ending_never_takes_a_run_past_its_budget():
    Shelf.steps = 0
    found = tune(partial(Shelf, 150), up_to, {"level": (0, 9)}, steps=20_000).summary
    assert Shelf.steps <= found["env_steps"] <= 20_000 and found["parameters"]["level"] in (3, 4)
