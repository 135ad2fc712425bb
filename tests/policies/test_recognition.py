"""A user's perceptron skips autograd. Anything that only looks like one must not."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from nbwpg_torch.policies.networks.actor import Actor, flat_parameters
from nbwpg_torch.policies.networks.linearised import ByAutograd, ByHand
from nbwpg_torch.policies.networks.modules import Gaussian
from nbwpg_torch.policies.networks.normaliser import Normaliser


class Net(nn.Module):
    def __init__(self, function, bias=True):
        super().__init__()
        self.a, self.b, self.c = nn.Linear(3, 3), nn.Linear(3, 3, bias), nn.Linear(3, 3)
        self.function = function

    def forward(self, x):
        return self.function(self.a, self.b, self.c, x)


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda _, x: x.relu())
    backward = staticmethod(lambda _, change: change)


def stack(*between):
    return nn.Sequential(nn.Linear(3, 7), *between, nn.Linear(7, 2))


def hooked():
    module = stack(nn.Tanh())
    module[1].register_forward_hook(lambda _, __, outputs: 2 * outputs)
    return module


PLAIN = {
    "tanh": lambda: stack(nn.Tanh()),
    "relu and dropout": lambda: stack(nn.ReLU(inplace=True), nn.Dropout(0.5)),
    "a class": lambda: Net(lambda a, b, c, x: c(functional.relu(b(a(x).relu())))),
    "amounts": lambda: Gaussian(Net(lambda a, b, c, x: c(torch.tanh(b(a(x).tanh())))), 3),
}
OTHERS = {
    "a norm": lambda: stack(nn.LayerNorm(7), nn.ReLU()),
    "another activation": lambda: stack(nn.GELU()),
    "no activation": lambda: stack(),
    "a squashed output": lambda: stack(nn.Tanh()).append(nn.Tanh()),
    "two activations": lambda: Net(lambda a, b, c, x: c(b(a(x).relu()).tanh())),
    "another order": lambda: Net(lambda a, b, c, x: c(a(b(x).relu()).relu())),
    "a layer twice": lambda: Net(lambda a, b, c, x: c(a(a(x).relu()).relu())),
    "a skip": lambda: Net(lambda a, b, c, x: c(b(a(x).relu()).relu() + x)),
    "a dead end": lambda: Net(lambda a, b, c, x: [b(a(x).relu()).relu(), c(x)][1]),
    "an early result": lambda: Net(lambda a, b, c, x: [y := a(x), c(b(y.relu()).relu())][0]),
    "no bias": lambda: Net(lambda a, b, c, x: c(b(a(x).relu()).relu()), bias=False),
    "a branch": lambda: Net(lambda a, b, c, x: c(b(a(-x if x.any() else x).relu()).relu())),
    "own slopes": lambda: Net(lambda a, b, c, x: c(b(StraightThrough.apply(a(x))).relu())),
    "a hook": hooked,
}


@pytest.mark.parametrize("name", PLAIN | OTHERS)
def test_only_a_plain_perceptron_goes_by_hand_and_all_match_autograd(name):
    actor = Actor(nn.Sequential(Normaliser(3), (PLAIN | OTHERS)[name]()), 3)
    theta, seen = torch.randn_like(flat_parameters(actor.module)), torch.randn(9, 3).double()
    ours = actor.linearised(theta)(seen)
    theirs = ByAutograd(lambda at: actor.outputs(at, seen), theta)
    assert isinstance(ours, ByHand) == (name in PLAIN)
    change, direction = torch.randn_like(ours.outputs), torch.randn_like(theta)
    for found, expected in (
        (torch.from_numpy(actor.acting(theta)(seen.numpy())), theirs.outputs),
        (ours.outputs, theirs.outputs),
        (ours.pull(change), theirs.pull(change)),
        (ours.push(direction), theirs.push(direction)),
    ):
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4, check_dtype=False)
