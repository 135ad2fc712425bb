"""The step keeps moving where states look alike, and a policy that cannot move is found out."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.generated import Shown
from nbwpg_torch import MDP
from nbwpg_torch.actor_critic.step.damping import LEAST, adapted
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.starting import new_run

BEST = [0, 1, 2, 2, 0, 1, 0, 2, 1, 1, 0, 2]
VIEWS = np.arange(len(BEST) + 1, dtype=np.float32)[:, None]


def quiz(episodic):
    """The states come in order. In each, one action pays 1, and they follow no pattern."""
    size = len(BEST)
    outcomes = [
        (state, action, (state + 1) % (size + episodic), 1, action == BEST[state])
        for state, action in np.ndindex(size, 3)
    ]
    return partial(Shown, MDP.from_outcomes(outcomes + [(size, 0, size, 1, 0)] * episodic), VIEWS)


def trained(episodic, module=None, steps=6_000, **settings):
    """The actions played, and whether the run says that it stalled."""
    run = new_run(Config(steps=steps, **settings), env=quiz(episodic), module=module)
    act, learner = run.finish().act, run.run.learner
    return [act(view) for view in VIEWS[:-1]], bool(learner.optimiser.stalled(learner.evaluate()))


@pytest.mark.parametrize("episodic", [False, True])
def test_a_network_tells_apart_states_that_differ_in_one_number(episodic):
    assert trained(episodic) == (BEST, False)


@pytest.mark.parametrize("episodic", [False, True])
def test_a_policy_too_simple_for_its_task_is_said_to_have_stalled(episodic):
    torch.manual_seed(0)
    assert trained(episodic, nn.Linear(1, 3))[1]


@pytest.mark.parametrize(
    "settings", [{"steps": 200}, {"objective": "gain"}, {"critic": "network", "steps": 1_000}]
)
def test_no_stall_is_claimed_without_time_a_reason_or_the_means_to_see_one(settings):
    torch.manual_seed(0)
    assert not trained(True, nn.Linear(1, 3), **settings)[1]


def test_the_damping_follows_the_promises_kept_and_stays_within_its_bounds():
    damping = torch.tensor([1e-6, 1e-6, 1e-6, 1e-6, 0.5, LEAST], dtype=torch.float64)
    fidelity = torch.tensor([-torch.inf, 0.1, 0.5, 1.0, 0.0, 1.0])
    wanted = [1e-5, 1e-5, 1e-6, 1e-7, 1, LEAST]
    assert adapted(damping, fidelity).tolist() == pytest.approx(wanted, rel=1e-6, abs=0)
