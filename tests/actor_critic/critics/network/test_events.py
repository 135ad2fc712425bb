"""Learning the chances of a chain's events, and knowing when that does not suit."""

from contextlib import closing

import numpy as np
import pytest
import torch
from support import begun, iterations

from benchmarks.plain import LostSales
from benchmarks.problems.larger import CallCentre, NModel
from nbwpg_torch.actor_critic.critics.network.events import Events
from nbwpg_torch.actor_critic.critics.network.quadratic import Quadratic
from nbwpg_torch.envs.collection.opening import open_collector
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.policies.policy import RandomPolicy
from nbwpg_torch.runs.config import Config

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("no_pictures")]


def learned(env, batches=4):
    """The model, whether it still suits, and the last of its random steps."""
    task = open_problem(Config(), env)
    events = Events(task.spaces)
    with closing(open_collector(task, 0, 16)) as collector:
        for _ in range(batches):
            steps = collector.collect(RandomPolicy(), 15_000, np.array([60]))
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


def test_the_quadratic_takes_all_of_a_quadratic_and_leaves_a_kink():
    seen = np.random.default_rng(0).integers(-1, 2, (2_000, 3)).cumsum(0).astype(float)
    smooth = 7 + seen[:, 0] * seen[:, 2] - 3 * seen[:, 1] ** 2 + seen.sum(1)
    values = torch.tensor(np.c_[smooth, smooth + 50 * (seen[:, 0] % 2)])
    left = Quadratic().remainder(seen, values, 1.0 * (np.arange(2_000) < 1_999)).std(0)
    assert left[0] < 1e-3 * smooth.std()
    assert left[1] > 20


@pytest.mark.iterations(12)
def test_a_run_takes_them_up_after_a_trial_and_its_surprises_keep_their_noise():
    config = Config(env="criss-cross", steps=12_000, critic="network")
    first, *_, last = iterations(run := begun(config))
    assert first.evaluation.regime != last.evaluation.regime == "events"

    # They widen the intervals, so they must be the TD errors of the steps as they really went.
    fit, steps = last.evaluation.fit, run.learner.critic.network.window.steps
    sampled = (steps.reward[:-1] + np.diff(fit.values[:, 0]))[steps.follows[:-1]]
    for errors, are_sampled in ((fit.surprise, True), (fit.td_error, False)):
        misfit = (errors[:-1][steps.follows[:-1]] - sampled).std()
        assert (misfit < 0.01 * sampled.std()) == are_sampled
