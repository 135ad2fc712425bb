from types import SimpleNamespace

import numpy as np
import pytest

from nbwpg_torch.actor_critic.critics.network.regimes import Regimes
from nbwpg_torch.policies.distributions.basic import Normal


def moved_by(pushes, position):
    follows = np.ones(len(pushes) - 1, bool)
    return SimpleNamespace(
        observation=position[:-1], next_observation=position[1:], action=pushes[1:], follows=follows
    )


def test_a_body_with_momentum_keeps_a_long_trace_even_if_it_mixes_quickly():
    pushes = np.random.default_rng(0).normal(size=(2000, 1))
    body, stock = moved_by(pushes, pushes.cumsum(0).cumsum(0)), moved_by(pushes, pushes.cumsum(0))
    regimes = Regimes(Normal((True,)))
    regimes.correlation, regimes.exploring = 0.0, False
    assert regimes.choose(body, mixing_time=20)[:3] == ("momentum", pytest.approx(1 - 1 / 30), 0)
    assert regimes.choose(stock, mixing_time=20)[:3] == ("noisy", 0, 1)
