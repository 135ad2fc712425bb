"""Learning the chances of a chain's events, and knowing when that does not suit."""

from contextlib import closing

import numpy as np
import pytest
import torch

from benchmarks.plain import LostSales
from benchmarks.problems.larger import CallCentre, NModel
from nbwpg_torch import train
from nbwpg_torch.critics.network.events import Events
from nbwpg_torch.envs.task import open_task
from nbwpg_torch.rollouts.collector import Collector, at_random
from nbwpg_torch.training.config import Config

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_pictures")]


def learned(env, batches=4):
    """The model, whether it still suits, and the last of its random steps."""
    task = open_task(Config(), env)
    events = Events(task.spaces)
    with closing(Collector(task.open(16), 0)) as collector:
        for _ in range(batches):
            steps = collector.collect(at_random(task.spaces), 15_000, np.array([60]))
            if not events.learn(steps):
                return events, False, steps
    return events, True, steps


def test_the_mean_change_is_that_of_the_n_model_s_own_rates():
    events, suits, steps = learned(NModel)
    (first, second), prefers = steps.observation.T, steps.action[:, 0] == 0
    helps = (first > 1) & (prefers | (second == 0))
    up = np.array([1.235, 0.38]) / 4.115
    down = np.c_[(first > 0) + 0.5 * helps, (second > 0) & ~helps] / 4.115

    def squares(seen):
        return torch.from_numpy(seen**2).float()

    found, swing = events.outlook(steps, squares, squares(steps.observation), torch.ones(2))
    rise, fall = up * (2 * steps.observation + 1), down * (2 * steps.observation - 1)
    sampled = steps.next_observation**2 - steps.observation**2
    assert suits
    assert (found.numpy() - rise + fall).std() < 0.03 * (sampled - rise + fall).std()
    assert swing.mean() == pytest.approx((rise + fall).sum(1).mean(), rel=0.02)


@pytest.mark.parametrize("env", [CallCentre, lambda: LostSales(2, 4, True)], ids=["smooth", "many"])
def test_smooth_rates_and_many_kinds_of_change_are_left_to_sampling(env):
    assert not learned(env)[1]


@pytest.mark.iterations(12)
def test_a_run_takes_them_up_after_a_trial():
    found = train("criss-cross", steps=4_000, critic="network").summary
    assert found["regime"] == "events"
    assert found["regimes"][-1]["from_step"] > 0
