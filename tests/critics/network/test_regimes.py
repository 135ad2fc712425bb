from types import SimpleNamespace

import numpy as np

from nbwpg_torch.critics.network import regimes


def moved_by(pushes, position):
    follows = np.ones(len(pushes) - 1, bool)
    return SimpleNamespace(
        observation=position[:-1], next_observation=position[1:], action=pushes[1:], follows=follows
    )


def test_a_body_with_momentum_keeps_a_long_trace_even_if_it_mixes_quickly():
    pushes = np.random.default_rng(0).normal(size=(2000, 1))
    body, stock = moved_by(pushes, pushes.cumsum(0).cumsum(0)), moved_by(pushes, pushes.cumsum(0))
    assert regimes.length(body, correlation=0, mixing_time=20, is_body=False) > 0.96
    assert regimes.length(stock, correlation=0, mixing_time=20, is_body=False) == 0
