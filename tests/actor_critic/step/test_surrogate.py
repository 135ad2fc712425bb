from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from random_mdps import random_policy
from support import fitted, problem

from nbwpg_torch.actor_critic.barrier import Barrier
from nbwpg_torch.actor_critic.critics import compatible
from nbwpg_torch.actor_critic.gradients import gain_term, post_mixing_term, pre_mixing_term
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.actor_critic.step.advantages import EveryAction
from nbwpg_torch.actor_critic.step.damping import freedom
from nbwpg_torch.actor_critic.step.surrogate import Objective, Surrogate, with_rank_one
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.policies.networks.actor import Actor, Choices, flat_parameters
from nbwpg_torch.policies.networks.modules import MLP, Sigmoid, Softmax


def regression(module, states=6, actions=3):
    torch.manual_seed(0)
    actor = Actor(module.double(), states)
    theta = torch.randn(2, len(flat_parameters(module)), dtype=torch.float64) / 2
    choices = Choices(torch.ones(2, states, actions, dtype=torch.bool))
    policy = actor.log_probs(theta, choices).exp()
    q = torch.randn(2, states, actions, 2, dtype=torch.float64)
    advantage = q - (policy[..., None] * q).sum(2, keepdim=True)
    weighting = policy * (0.1 + torch.rand(2, states, 1))
    return Scores(actor, theta, choices), weighting.flatten(1), advantage.flatten(1, 2)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("width", [1, 8])
def test_all_three_solvers_give_the_same_step(width, even):
    scores, weighting, advantage = regression(MLP(6, 3, width))
    fit = partial(compatible.fit, freedom=None if even else freedom(scores.actor))
    assert compatible.choose_method(scores) == ("parameters" if width == 1 else "samples")
    steps = [
        fit(scores, weighting, advantage, 1e-4, method=method)
        for method in ("parameters", "samples")
    ]
    scores.dense = False
    assert compatible.choose_method(scores) == "products"
    steps.append(fit(scores, weighting, advantage, 1e-4, iterations=200))
    torch.testing.assert_close(steps[0], steps[1], rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(steps[0], steps[2], rtol=1e-6, atol=1e-6)
    assert not torch.allclose(steps[0], fit(scores, weighting, advantage, 0.1), 0.01)


def test_the_table_s_closed_form_is_the_solve():
    scores, weighting, advantage = regression(Softmax(6, 3))
    closed, solved = (
        scores.times(compatible.fit(scores, weighting, advantage, method=method))
        for method in ("table", "parameters")
    )
    torch.testing.assert_close(closed, solved, rtol=1e-6, atol=1e-6)


def test_the_direction_solves_the_paper_s_preconditioner():
    scores, weighting, targets = regression(Sigmoid(), actions=2)
    beta = torch.tensor([0.3, 2.0], dtype=torch.float64)
    weights = compatible.fit(scores, weighting, targets)
    direction = with_rank_one(scores, weighting * targets[..., 1], weights, beta)
    whole, gain = scores.gradient(weighting[..., None] * targets).unbind(-1)
    rank_one = gain[:, :, None] * gain[:, None] / beta[:, None, None]
    torch.testing.assert_close(
        direction, torch.linalg.solve(scores.fisher(weighting) + rank_one, whole)
    )


def test_the_reference_follows_a_better_gain_and_a_loss_stiffens_the_barrier():
    mdp, barrier, one = problem("B3"), Barrier(1), torch.ones(1, dtype=torch.float64)
    at = replace(fitted(mdp, random_policy(mdp, 0), 1_000)[2], gain_error=0.01 * one)

    def update(gain, progress):
        return barrier.update(replace(at, gain=gain * one), 0.1 * one, one, progress)

    update(9.0, 0.1)
    assert not barrier.active
    steady, _ = update(1.0, 0.5)
    assert barrier.active
    assert float(barrier.reference) == pytest.approx(0.97)
    update(2.0, 0.6)
    assert float(barrier.reference) == pytest.approx(1.97)
    after_loss, slack = update(1.0, 0.7)
    assert float(barrier.reference) == pytest.approx(1.97)
    assert slack > 0
    assert after_loss > 10 * steady


@pytest.mark.parametrize("slack", [0.02, 0.1, np.inf])
def test_a_step_that_would_cross_the_barrier_is_refused(slack):
    """On B1 more bias costs gain. A direction that heeds the bias alone must be cut short."""
    mdp, policy = problem("B1"), np.array([[[0.5, 0.5], [0.3, 0.7]]])
    actor, theta, at = fitted(mdp, policy, 200_000)
    bias, beta = pre_mixing_term(at) + post_mixing_term(at), torch.tensor([slack]).double()
    objective = Objective(bias, at.stationary, gain_term(at), beta, torch.zeros_like(bias))
    surrogate = Surrogate(objective, Scores(actor, theta, at.choices), at, EveryAction(at, 1.0))
    direction = at.centre(bias).sign().flatten(1) / 4
    after = theta + surrogate.search(theta, direction).length * direction
    gains = evaluate(mdp, np.concatenate([policy, after.view(1, 2, 2).softmax(-1).numpy()])).gain
    loss = gains[0] - gains[1]
    assert 0 < loss <= slack
    assert loss > 1 or slack < 1  # so it was the barrier that stopped the others
