"""Common random numbers: the noise that they take out, and when they are used."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from support import begun, iterations
from written import Written

from nbwpg_torch.actor_critic.critics.network.common_noise import CommonNoise
from nbwpg_torch.runs.config import Config


def test_the_noise_goes_and_each_action_s_effect_stays():
    random, group = np.random.default_rng(0), np.arange(8_000) // 8
    effect = random.choice([-1.0, 1.0], len(group))
    errors = effect + 10 * random.normal(size=1_000)[group]
    left = CommonNoise(group, 8, 1.0).removed_from(errors[:, None], np.ones(len(group)))[:, 0]
    assert left.std() < 1.1 < 9 < errors.std()
    assert np.mean(left * effect) == pytest.approx(1, abs=0.02)


class Till(Written):
    """Action 1 pays 0.1 more, amid a noise of 10."""

    observation_space, action_space = Box(0, 1, (1,)), Discrete(2)

    def observe(self):
        return self.np_random.random(1, "float32")

    def pay(self, action):
        return 0.1 * action + 10 * self.np_random.normal()


def trained(env, steps):
    config = Config(steps=steps, copies=32)
    run = begun(config, env)
    return run.learner, [run.learner.sampler.group_size for _ in iterations(run)]


def test_they_find_an_effect_that_the_noise_would_hide():
    learner, sizes = trained(Till, 28_000)  # by then, the window holds no steps with a seed alone
    assert sizes[-1] == 8
    logits = learner.actor.acting(learner.theta[0])(np.linspace(0, 1, 9)[:, None])
    assert (logits[:, 1] - logits[:, 0] > 1).all()
    assert learner.critic.network.left < 1e-3


def test_they_are_not_tried_where_nothing_is_random():
    assert max(trained(lambda: gymnasium.make("Pendulum-v1"), 2_500)[1]) == 1
