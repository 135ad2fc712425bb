from types import SimpleNamespace

import pytest
import torch

from nbwpg_torch.actor_critic.step.advantages import SampledAction
from nbwpg_torch.actor_critic.step.schedules import network_pull
from nbwpg_torch.policies.distributions.basic import Categorical
from nbwpg_torch.policies.networks.actor import SampledChoices


def pulls(actions, available, axes, progress=0.0):
    """[N] in units of its first weight."""
    choices = SampledChoices(
        available[None],
        observations=torch.zeros(len(actions), 1),
        actions=actions,
        distribution=Categorical(axes),
    )
    fit = SimpleNamespace(rows=None, noisy=1.0, boldness=1.0, unit_share=1.0)
    term = torch.zeros(1, len(actions), 1, dtype=torch.float64)
    at = SimpleNamespace(choices=choices, fit=fit, regime="noisy", explored=term)
    return SampledAction(at, progress, 1000, False).pull(term, term)[0, :, 0] / network_pull(0.0)


def test_the_pull_is_the_gradient_of_the_mean_log_frequency_of_the_actions():
    """Each action's share of the samples is its chance, so the sum over them is exact."""
    counts = torch.tensor([70, 25, 5])
    logits = counts.double().log().requires_grad_()
    actions = torch.arange(3).repeat_interleave(counts)
    pull = pulls(actions[:, None], torch.ones(100, 3, dtype=torch.bool), (3,))
    (sampled,) = torch.autograd.grad((pull * logits.log_softmax(0)[actions]).mean(), logits)
    (exact,) = torch.autograd.grad(logits.log_softmax(0).mean(), logits)
    torch.testing.assert_close(sampled, exact)
    assert exact[2] > 0 > exact[0]


def test_an_action_that_is_rarely_on_offer_is_not_forced():
    available = torch.tensor([[True, False]] * 98 + [[True, True]] * 2)
    actions = torch.tensor([0] * 99 + [1])[:, None]
    assert pulls(actions, available, (2,)).tolist() == pytest.approx([1] * 100)
    assert pulls(actions, torch.ones_like(available), (2,))[-1] > 10


def test_the_pull_is_bounded_and_gone_by_half_way():
    def rarest(count, progress):
        actions = torch.tensor([0] * count + [1])[:, None]
        return pulls(actions, torch.ones(count + 1, 2, dtype=torch.bool), (2,), progress)[-1]

    assert rarest(10_000, 0.0) == rarest(1_000, 0.0) > rarest(10, 0.0) > rarest(10, 0.5) == 0
