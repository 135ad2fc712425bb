import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from random_mdps import random_mdp, random_policy
from support import fitted, problem

from nbwpg_torch.actor_critic.gradients import (
    fisher,
    gain_term,
    gradient,
    post_mixing_term,
    pre_mixing_term,
)
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.paper.methods.oracle import Oracle
from nbwpg_torch.policies.networks.actor import Actor, Parameters
from nbwpg_torch.policies.networks.modules import Softmax


def by_autograd(mdp, policy):
    """The gradients of gain and bias in the logits, through the matrices' closed forms."""
    logits = torch.from_numpy(policy[0]).log().requires_grad_()
    table = torch.from_numpy(mdp.transitions.toarray()).view(*mdp.shape, -1)
    chain = torch.einsum("sa,sat->st", logits.softmax(-1), table)
    reward = (logits.softmax(-1) * torch.from_numpy(mdp.expected_reward)).sum(-1)
    identity = torch.eye(len(chain))
    stationary = torch.linalg.inv(identity - chain + 1).sum(0)
    gain = stationary @ reward
    bias = torch.linalg.solve(identity - chain + stationary, reward - gain)[0]
    return [torch.autograd.grad(y, logits, retain_graph=True)[0].flatten() for y in (gain, bias)]


def summed(term):
    return lambda scores, at: gradient(scores, at.mass, term(at))


gain_gradient, pre_mixing, post_mixing = map(summed, (gain_term, pre_mixing_term, post_mixing_term))


def error(estimate, truth):
    return float((estimate - truth).flatten(1).norm(dim=1).mean() / truth.norm())


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.integers(2, 6), st.integers(2, 3))
def test_the_q_1_identity_gives_the_gradient_of_the_bias(seed, states, actions):
    mdp = random_mdp(seed, states, actions, successors=states)
    policy = random_policy(mdp, seed)
    actor, theta = Actor(Softmax(*mdp.shape), states), torch.from_numpy(policy).log().flatten(1)
    at = Oracle(mdp, states, 1).evaluate(Parameters(actor, theta))
    scores = Scores(actor, theta, at.choices)
    gain, bias = by_autograd(mdp, policy)
    assert error(gain_gradient(scores, at), gain) < 1e-9
    assert error(pre_mixing(scores, at) + post_mixing(scores, at), bias) < 1e-9


def sampled(mdp, policy, steps):
    actor, theta, at = fitted(mdp, policy, steps, runs=4)
    return Scores(actor, theta, at.choices), at


@pytest.mark.parametrize("name", ["B1", "B3", "riverswim"])
def test_sampled_gradients_converge(name):
    mdp = problem(name)
    policy = random_policy(mdp, 0)
    gain, bias = by_autograd(mdp, policy)
    few, many = sampled(mdp, policy, 3_000), sampled(mdp, policy, 1_000_000)

    def errors(case):
        return error(gain_gradient(*case), gain), error(
            pre_mixing(*case) + post_mixing(*case), bias
        )

    assert max(errors(many)) < 0.04
    assert np.all(np.array(errors(many)) < np.array(errors(few)) / 4)


@pytest.mark.parametrize("name", ["riverswim", "queue"])
def test_without_the_q_1_term_they_do_not(name):
    mdp = problem(name)
    policy = random_policy(mdp, 0)
    _, bias = by_autograd(mdp, policy)
    case = sampled(mdp, policy, 8_000_000)
    assert error(pre_mixing(*case) + post_mixing(*case), bias) < 0.04
    assert error(pre_mixing(*case), bias) > 0.2


@pytest.mark.parametrize("weighting", ["stationary", "deviation"])
def test_sampled_fishers_converge(weighting):
    mdp = problem("B3")
    policy = random_policy(mdp, 0)
    weights = abs(getattr(evaluate(mdp, policy), weighting)[0])
    blocks = (d * (np.diag(p) - np.outer(p, p)) for d, p in zip(weights, policy[0], strict=True))
    truth = torch.block_diag(*map(torch.from_numpy, blocks))
    few, many = (
        error(fisher(scores, at.mass, getattr(at, weighting).abs()), truth)
        for scores, at in (sampled(mdp, policy, steps) for steps in (3_000, 1_000_000))
    )
    assert many < min(0.01, few / 4)
