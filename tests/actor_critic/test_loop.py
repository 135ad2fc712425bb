import pytest
import torch

from nbwpg_torch.actor_critic.loop import Trainer
from nbwpg_torch.envs.problem import open_problem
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
    alone, watched = (Trainer(open_problem(config), config) for _ in range(2))
    for _ in zip(alone, watched, strict=True):
        watched.evaluate()
    assert torch.equal(alone.theta, watched.theta)
