import pytest
import torch
from support import begun, iterations

from nbwpg_torch.runs.config import Config


@pytest.mark.parametrize(
    "settings",
    [
        {"env": "queue", "steps": 3_000},
        {"env": "Pendulum-v1", "steps": 3_000},
        {"env": "B1", "preset": "paper-sampled", "inner_iterations": 10},
    ],
    ids=str,
)
@pytest.mark.iterations(8)
def test_looking_at_a_run_does_not_change_it(settings):
    config = Config(**settings)
    alone, watched = begun(config), begun(config)
    for _ in zip(iterations(alone), iterations(watched), strict=True):
        watched.learner.evaluate(), watched.learner.request()
    assert torch.equal(alone.learner.theta, watched.learner.theta)
