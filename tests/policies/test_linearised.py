"""The hand-written derivatives and distributions, against autograd and torch's own."""

import numpy as np
import pytest
import torch
from torch import nn

from nbwpg_torch.actor_critic.scores import SampledScores, Scores
from nbwpg_torch.policies.distributions import clipping
from nbwpg_torch.policies.distributions.basic import Categorical, Normal
from nbwpg_torch.policies.networks.activations import Activation
from nbwpg_torch.policies.networks.actor import Actor, Choices, SampledChoices, flat_parameters
from nbwpg_torch.policies.networks.batched import batched
from nbwpg_torch.policies.networks.linearised import ByAutograd, ByHand
from nbwpg_torch.policies.networks.modules import MLP, Gaussian, Sigmoid
from nbwpg_torch.policies.networks.normaliser import Normaliser
from nbwpg_torch.policies.networks.perceptron import Pass, layers_of

CLOSE = {"atol": 1e-4, "rtol": 1e-4, "check_dtype": False}


def built_in(axes):
    network = MLP(3, sum(axes), 8) if axes else Gaussian(MLP(3, 2, 8), 2)
    actor = Actor(nn.Sequential(Normaliser(3), network), 3)
    return actor, torch.randn_like(flat_parameters(actor.module)) / 2


@pytest.mark.parametrize("axes", [(), (4,)])
def test_both_products_of_the_jacobian_match_autograd(axes):
    (actor, theta), seen = built_in(axes), torch.randn(9, 3).double()
    ours, theirs = (
        actor.linearised(theta)(seen),
        ByAutograd(lambda at: actor.outputs(at, seen), theta),
    )
    assert isinstance(ours, ByHand)
    change, direction = torch.randn(9, 4), torch.randn_like(theta)
    torch.testing.assert_close(ours.outputs, theirs.outputs, **CLOSE)
    torch.testing.assert_close(ours.pull(change), theirs.pull(change), **CLOSE)
    torch.testing.assert_close(ours.push(direction), theirs.push(direction), **CLOSE)


@pytest.mark.parametrize("axes", [(), (4,)])
@pytest.mark.parametrize("count", [3, 20_000], ids=["compiled", "torch"])
def test_acting_gives_the_module_s_own_outputs(axes, count):
    (actor, theta), seen = built_in(axes), 5 * torch.randn(count, 3).double()
    actor.module[0].update(2 + seen / 9)  # so that some are clipped
    actor.assign(theta)
    found = torch.from_numpy(actor.acting(theta)(seen.numpy()))
    torch.testing.assert_close(found, actor.module(seen.float()).detach(), **CLOSE)


@pytest.mark.parametrize("module", [Sigmoid(), MLP(5, 2, 4)], ids=["sigmoid", "mlp"])
def test_the_scores_of_a_batch_of_small_policies_match_autograd(module):
    ours, theirs = Actor(module, 5), Actor(nn.Sequential(module), 5)  # which hides its kind
    assert batched(ours.module) and not batched(theirs.module)
    theta = torch.randn(3, len(flat_parameters(module))).double()
    choices = Choices((torch.arange(30) % 7 > 0).view(3, 5, 2))
    for method in (Actor.log_probs, Actor.score_matrix):
        found, expected = (method(actor, theta, choices) for actor in (ours, theirs))
        torch.testing.assert_close(found, expected, **CLOSE)


def test_the_features_gradient_matches_autograd():
    network = nn.Sequential(nn.Linear(3, 5), nn.SiLU(), nn.Linear(5, 5), nn.SiLU(), nn.Linear(5, 2))
    weights, seen, change = flat_parameters(network).float(), torch.randn(7, 3), torch.randn(7, 2)
    gradient, sizes = torch.empty_like(weights), (3, 5, 5, 2)
    Pass(layers_of(weights, sizes), seen, Activation.SILU).pull(change, layers_of(gradient, sizes))
    (network(seen) * change).sum().backward()
    expected = torch.cat([part.grad.flatten() for part in network.parameters()])
    torch.testing.assert_close(gradient, expected, **CLOSE)


@pytest.mark.parametrize("axes", [(), (4,), (2, 3)])
def test_sampled_scores_give_the_gradient_and_the_fisher_of_the_drawn_actions(axes):
    actor, theta = built_in(axes)
    seen = torch.randn(4, 3).double().repeat(10_000, 1)
    available = np.ones((len(seen), sum(axes) or 2), bool)
    available[::4, 0] = False
    outputs = actor.acting(theta)(seen.numpy())
    distribution = Categorical(axes) if axes else Normal((False, False))
    actions, drawn = distribution.draw(outputs, available, np.random.default_rng(0))
    choices = SampledChoices(
        torch.tensor(available)[None],
        observations=seen,
        actions=torch.tensor(actions),
        distribution=distribution,
    )
    assert not axes or actions[::4, 0].all()
    np.testing.assert_allclose(actor.log_probs(theta[None], choices).flatten(), drawn, atol=1e-3)
    ours, plain = SampledScores(actor, theta[None], choices), Scores(actor, theta[None], choices)
    plain.dense = False
    values, vector = (
        torch.randn(1, len(seen), 1).double() / 200,
        torch.randn_like(theta)[None, :, None],
    )
    torch.testing.assert_close(ours.gradient(values), plain.gradient(values), atol=1e-3, rtol=1e-3)
    weighting = torch.ones(1, len(seen)).double()
    expected, found = (scores.fisher_times(weighting, vector) for scores in (plain, ours))
    assert (found - expected).norm() < 0.06 * expected.norm()


@pytest.mark.parametrize("sizes", [(2,), (3,), (9, 5)])
def test_spreading_is_the_gradient_of_the_log_chance_of_the_neighbours(sizes):
    logits = torch.randn(4, sum(sizes), dtype=torch.float64, requires_grad=True)
    available = torch.ones(4, sum(sizes), dtype=torch.bool)
    available[0, 1], total = False, 0 * logits.sum()
    for part, offered in zip(logits.split(sizes, 1), available.split(sizes, 1), strict=True):
        log_pi, size = part.masked_fill(~offered, -1e9).log_softmax(1), part.shape[1]
        for a, b in np.ndindex(size, size):
            if abs(a - b) in (1, 2, 4) and abs(a - b) < size - 1:
                weight = log_pi[:, a].detach().exp() * offered[:, b] / abs(a - b)
                total = total + (weight * log_pi[:, b]).sum()
    found = Categorical(sizes).spreading(logits.detach(), available)
    torch.testing.assert_close(found, torch.autograd.grad(total, logits)[0])


def test_new_statistics_leave_the_policy_as_it_was():
    (actor, theta), random = built_in((4,)), np.random.default_rng(0)
    first, second = random.normal(5, 2, (2, 100, 3)) * [[[1]], [[1.5]]]
    theta = actor.restandardise(theta[None], first)
    before, mean = actor.acting(theta[0])(second), actor.module[0].mean.clone()
    theta = actor.restandardise(theta, second)
    assert (actor.module[0].mean > mean + 0.3).all()
    np.testing.assert_allclose(actor.acting(theta[0])(second), before, atol=1e-5)


@pytest.mark.parametrize(("mean", "spread"), [(0.9, 0.4), (-1.2, 0.3), (0.0, 0.1)])
def test_clipping_keeps_the_gradient_and_sheds_noise(mean, spread):
    """By quadrature. The second axis is open, and so has the plain score."""
    noise = torch.linspace(-8, 8, 160_001, dtype=torch.float64)[:, None]
    chance, draws = (-0.5 * noise**2).softmax(0), (mean + spread * noise).expand(-1, 2)
    at = torch.full_like(draws, mean), torch.full_like(draws, spread)
    bounded = torch.tensor([True, False])
    score = clipping.score(*at, draws, bounded)
    torch.testing.assert_close(score[:, 1::2], torch.cat([noise / spread, noise**2 - 1], -1))
    gradient = (chance * draws[:, :1].clamp(-1, 1).exp() * score).sum(0)
    torch.testing.assert_close(gradient[::2], gradient[1::2], atol=2e-3, rtol=0)
    variance = (chance * score**2).sum(0)
    found = clipping.information(*at, bounded)[0]
    torch.testing.assert_close(found[[0, 1, 3]], variance[[0, 1, 3]], atol=0, rtol=2e-3)
    assert (variance[0] < 0.9 * variance[1]) == (mean != 0)
