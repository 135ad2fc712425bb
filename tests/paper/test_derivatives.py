"""The paper's gradients and Fishers, against autograd and direct sums on a textbook evaluation."""

import gymnasium
import numpy as np
import pytest
import torch
from random_mdps import random_mdp
from support import begun

from nbwpg_torch.paper.methods.derivatives import Derivatives, Landscape, Point
from nbwpg_torch.paper.methods.objectives import Bias, BiasBarrier, Discounted, Gain, Penalised
from nbwpg_torch.paper.methods.oracle import Oracle, rollout_schedule
from nbwpg_torch.paper.methods.preconditioners import (
    bias_hessian,
    bias_preconditioner,
    made_definite,
)
from nbwpg_torch.policies.networks.actor import Parameters
from nbwpg_torch.runs.config import Config

DISCOUNT, ABSORPTION, HORIZON = 0.8, 3, 400
jacobian = torch.autograd.functional.jacobian


def point_of(env, absorption_time=ABSORPTION, episodes=0, length=2):
    """A random softmax policy, with that many of Algorithm 2's rollouts."""
    config = Config(preset="paper-exact", policy="softmax")
    run = begun(config, env)
    task, learner = run.problem, run.learner
    actor, schedule = learner.actor, rollout_schedule(length, absorption_time, DISCOUNT)
    oracle = Oracle(task.model, task.spaces.observation_size, 1, schedule)
    theta = torch.from_numpy(np.random.default_rng(0).normal(size=learner.theta.shape)) / 2
    if episodes:
        policy = oracle.request(Parameters(actor, theta), None).policy
        steps = learner.sampler.collect(policy, episodes * length, np.array([length]))
        oracle.learn(steps, None)
    landscape = Landscape(oracle, actor, absorption_time, DISCOUNT)
    return Point(landscape, theta, oracle.evaluate(Parameters(actor, theta)), torch.arange(1))


class Textbook:
    """Everything by powers of P, as a differentiable function of the softmax logits."""

    def __init__(self, mdp, theta):
        self.policy = theta.reshape(mdp.shape).softmax(-1)
        table = torch.tensor(mdp.transitions.toarray()).reshape(*mdp.shape, -1)
        transitions = torch.einsum("sa,sat->st", self.policy, table)
        reward = (self.policy * torch.tensor(mdp.expected_reward)).sum(-1)
        rows = torch.tensor(mdp.start)[None]
        while len(rows) < HORIZON:
            rows = torch.cat([rows, rows @ torch.linalg.matrix_power(transitions, len(rows))])
        self.p, self.mu = rows, rows[-1]
        self.d_gamma = (1 - DISCOUNT) * DISCOUNT ** torch.arange(len(rows)).double() @ rows
        self.gain, self.bias = self.mu @ reward, (rows - self.mu).sum(0) @ reward
        self.discounted = self.d_gamma @ reward

    def fisher(self, weighting):
        blocks = [d * (p.diag() - p.outer(p)) for d, p in zip(weighting, self.policy, strict=True)]
        return torch.block_diag(*blocks)


@pytest.fixture(scope="module")
def case():
    mdp = random_mdp(3, states=4, actions=3)
    point = point_of(mdp)
    return point, point.theta[0], lambda theta: Textbook(mdp, theta)


def close(a, b, tolerance=1e-9):
    return bool((a - b).abs().max() < tolerance)


@pytest.mark.parametrize("form", ["q1", "grad-qb", "none"])
def test_the_bias_gradient_needs_a_post_mixing_term_of_either_form(case, form):
    point, theta, book = case
    truth = jacobian(lambda x: book(x).bias, theta)
    assert close(Derivatives(point).bias_gradient(form), truth) == (form != "none")


def test_grad_qb_does_not_use_q_1():
    point = point_of(random_mdp(3))
    truth = Derivatives(point).post_mixing("q1")
    point.q_1 = 2 * point.q_1
    assert close(Derivatives(point).post_mixing("grad-qb"), truth)
    assert not close(Derivatives(point).post_mixing("q1"), truth)


def test_each_objective_has_its_value_and_gradient(case):
    point, theta, book = case
    best = point.gain + 0.3

    def penalised(x):
        slope = jacobian(lambda y: book(y).gain, x, create_graph=True)
        return book(x).bias - 7 / 2 * slope @ slope

    for objective, value in [
        (Gain(), lambda x: book(x).gain),
        (Bias(), lambda x: book(x).bias),
        (Discounted(), lambda x: book(x).discounted),
        (Penalised(7), penalised),
        (
            BiasBarrier(torch.tensor([5.0]), best),
            lambda x: book(x).bias + 5 * (book(x).gain - best[0] + 1).log(),
        ),
    ]:
        assert close(objective.current(point), value(theta))
        assert close(objective.value(point.landscape, point.theta, torch.arange(1)), value(theta))
        assert close(objective.gradient(Derivatives(point), "grad-qb"), jacobian(value, theta))


def test_each_fisher_is_its_direct_sum(case):
    point, theta, book = case
    at, exact = book(theta), Derivatives(point)
    sums = {
        "deviation": (at.p - at.mu).sum(0).abs(),
        "analytic": (at.p - at.mu).abs().sum(0),
        "sampling": at.p[:ABSORPTION].sum(0) + ABSORPTION * at.mu,
    }
    for name in sums:
        matrix = bias_preconditioner(name, exact)
        assert [other for other in sums if close(matrix, at.fisher(sums[other]), 1e-5)] == [name]
    assert close(exact.fisher("stationary"), at.fisher(at.mu))
    assert close(exact.fisher("discounted"), at.fisher(at.d_gamma))


def test_the_barrier_preconditioner(case):
    point, theta, book = case
    at, slope, m = book(theta), jacobian(lambda x: book(x).gain, theta), 5 / 0.7
    truth = torch.eye(len(theta)) + m * at.fisher(at.mu) + m**2 / 5 * slope.outer(slope)
    barrier = BiasBarrier(torch.tensor([5.0]), point.gain + 0.3)
    assert close(barrier.preconditioner(Derivatives(point), "identity"), truth)


def test_the_state_action_fisher_is_that_of_the_joint_distributions(case):
    point, theta, book = case

    def joints(x):
        at = book(x)
        states = torch.cat([at.p[:ABSORPTION], at.mu.expand(ABSORPTION, -1)])
        return (states[..., None] * at.policy).flatten()

    chance, slope = joints(theta), jacobian(joints, theta)
    truth = slope[chance > 0].T / chance[chance > 0] @ slope[chance > 0]
    assert close(bias_preconditioner("state-action", Derivatives(point)), truth)
    assert not close(bias_preconditioner("sampling", Derivatives(point)), truth, 1e-3)


def test_the_hessian_is_shifted_only_if_it_must_be(case):
    point, theta, book = case
    truth = torch.autograd.functional.hessian(lambda x: book(x).bias, theta)
    assert close(bias_hessian(point), truth)
    matrices = torch.tensor([[2.0, 1.0], [2.0, -0.003]], dtype=torch.float64).diag_embed()
    shifted = made_definite(matrices).diagonal(dim1=1, dim2=2)
    assert shifted.flatten().tolist() == pytest.approx([2, 1, 2.004, 0.001])


def sampling_errors(point):
    """Relative to the exact quantities."""

    def everything(at):
        gradients = at.gain_gradient, at.bias_gradient("q1"), at.bias_gradient("grad-qb")
        fishers = map(at.fisher, ("stationary", "absorption", "discounted"))
        return *gradients, at.discounted_gradient(), *fishers

    pairs = zip(everything(Derivatives(point, True)), everything(Derivatives(point)), strict=True)
    return np.array([(sampled - exact).norm() / exact.norm() for sampled, exact in pairs])


@pytest.mark.parametrize("absorption_time", [2, 40])
def test_algorithm_2_converges_if_its_rollouts_mix(absorption_time):
    def errors(episodes, length):
        return sampling_errors(point_of(random_mdp(3, 4), absorption_time, episodes, length))

    few, many = errors(100, 10), errors(400_000, 10)
    assert many.max() < 0.05
    assert (many < few / 4).all()
    assert errors(400_000, 2).max() > 0.1


def test_rollouts_that_terminate_are_weighted_as_absorbed():
    def make():
        return gymnasium.make("FrozenLake-v1", desc=["SF", "HG"])

    point = point_of(make, 2, episodes=600, length=40)
    sampled, exact = Derivatives(point, sampled=True), Derivatives(point)
    for form in ("q1", "grad-qb"):
        assert close(sampled.bias_gradient(form), exact.bias_gradient(), 0.01)
    assert exact.bias_gradient().abs().max() > 0.03
    assert close(sampled.fisher("absorption"), exact.fisher("absorption"), 0.02)
