"""Copies that share their luck: what they take out, and when they are used."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from written import Written

from nbwpg_torch.actor_critic.critics.network.common_noise import Twins
from nbwpg_torch.actor_critic.loop import Trainer
from nbwpg_torch.envs.problem import open_problem
from nbwpg_torch.runs.config import Config


def test_the_luck_goes_and_each_action_s_effect_stays():
    random, luck = np.random.default_rng(0), np.arange(8_000) // 8
    effect = random.choice([-1.0, 1.0], len(luck))
    errors = effect + 10 * random.normal(size=1_000)[luck]
    left = Twins(luck, 8, 1.0).less_luck(errors[:, None], np.ones(len(luck)))[:, 0]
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
    trainer = Trainer(open_problem(config, env), config)
    return trainer, [trainer.sampler.twins for _ in trainer]


def test_twins_find_an_effect_that_the_noise_would_hide():
    trainer, twins = trained(Till, 24_000)
    assert twins[0] == 1 and twins[-1] == 8
    logits = trainer.actor.acting(trainer.theta[0])(np.linspace(0, 1, 9)[:, None])
    assert (logits[:, 1] - logits[:, 0] > 1).all()
    assert trainer.critic.network.left < 1e-3


def test_they_are_not_tried_where_there_is_no_luck():
    assert max(trained(lambda: gymnasium.make("Pendulum-v1"), 2_500)[1]) == 1
