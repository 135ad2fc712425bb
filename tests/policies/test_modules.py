import copy
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn import functional

from nbwpg_torch import InputError, load_policy, train
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.policies.distributions.basic import Normal
from nbwpg_torch.policies.networks.actor import Actor, Choices, SampledChoices, flat_parameters
from nbwpg_torch.policies.networks.modules import MLP, Gaussian
from nbwpg_torch.policies.networks.normaliser import Normaliser


class Awkward(nn.Module):
    """Frozen, unused and shared parameters, with dropout and LayerNorm."""

    def __init__(self):
        super().__init__()
        self.frozen, self.unused = nn.Linear(5, 16).requires_grad_(False), nn.Linear(3, 3)
        self.first, self.second = nn.Linear(16, 16), nn.Linear(16, 16)
        self.second.weight = self.first.weight
        self.rest = nn.Sequential(nn.LayerNorm(16), nn.Dropout(0.5), nn.Linear(16, 2))

    def forward(self, x):
        return self.rest(self.second(self.first(self.first(self.frozen(x)).tanh()).tanh()))


class Custom(nn.Module):
    def __init__(self, finish, outputs=2):
        super().__init__()
        self.layer, self.finish = nn.Linear(5, outputs), finish

    def forward(self, x):
        return self.finish(self.layer(x.float()))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(5, 8, batch_first=True), nn.Linear(8, 2)

    def forward(self, x):
        return self.head(self.cell(x[:, None])[0][:, 0])


class Lookup(nn.Embedding):
    def forward(self, x):
        return super().forward(x.argmax(-1))


class Attentive(nn.Module):
    def __init__(self, inputs=5, outputs=2, dtype=None):
        super().__init__()
        self.embed, self.head = nn.Linear(inputs, 32), nn.Linear(32, outputs)
        self.layer = nn.TransformerEncoderLayer(16, 2, 16, batch_first=True)
        self.to(dtype)

    def forward(self, x):
        return self.head(self.layer(self.embed(x).unflatten(1, (2, 16))).flatten(1))


MODULES = {
    "attention": Attentive,
    "awkward": Awkward,
    "batch norm": lambda: nn.Sequential(nn.Linear(5, 8), nn.BatchNorm1d(8), nn.Linear(8, 2)),
    "in place": lambda: nn.Sequential(nn.Linear(5, 32), nn.ReLU(inplace=True), nn.Linear(32, 2)),
    "branching": lambda: Custom(lambda y: y if y.isfinite().all() else 0 * y),
    "squeezing": lambda: Custom(torch.squeeze),
    "recurrent": Recurrent,
    "lookup": lambda: Lookup(5, 2),
    "lazy": lambda: nn.LazyLinear(2),
    "double": lambda: nn.Linear(5, 2).double(),
}


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.iterations(30)
def test_ordinary_modules_train_in_place(name):
    torch.manual_seed(0)
    module = MODULES[name]()
    result = train("B2", policy=module, steps=50_000)
    assert result.policy is module
    assert result.summary["exact"] == pytest.approx(result.summary["optimum"], abs=0.01)
    states = torch.eye(5, dtype=next(module.parameters()).dtype)
    assert module(states).argmax(-1)[[0, 2, 3, 4]].tolist() == [0, 1, 1, 1]


@pytest.mark.filterwarnings("ignore:Rollouts")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.iterations(3)
def test_attention_and_float64_work_with_box_actions(dtype):
    module = Attentive(3, 1, dtype)
    before = flat_parameters(module)
    result = train("Pendulum-v1", policy=module, steps=1_200)
    assert not torch.equal(before, flat_parameters(module))
    assert -2 <= result.act([1.0, 0.0, 0.0])[0] <= 2


@pytest.mark.iterations(3)
def test_frozen_and_unused_parameters_stay_and_shared_ones_stay_shared():
    module = Awkward()
    before = copy.deepcopy(module)
    train("B2", policy=module, steps=2_000, run_dir="run")
    assert torch.equal(module.frozen.weight, before.frozen.weight)
    assert torch.equal(module.unused.weight, before.unused.weight)
    assert module.second.weight is module.first.weight
    assert not torch.equal(module.first.weight, before.first.weight)
    assert torch.equal(load_policy("run", Awkward()).module(torch.eye(5)), module(torch.eye(5)))
    with pytest.raises(InputError, match="module=YourModule"):
        load_policy("run")


@pytest.mark.parametrize(
    ("module", "reason"),
    [
        (nn.Linear(5, 3), r"shape \(5, 3\).*\(5, 2\)"),
        (nn.Linear(4, 2), r"failed on observations of shape \(5, 5\)"),
        (nn.Linear(5, 2).requires_grad_(False), "no trainable parameters"),
        (Custom(torch.Tensor.detach), "no trainable parameter affects"),
        (Custom(lambda y: (y, y)), "returned a tuple"),
        (Custom(lambda y: y / 0), "not finite"),
        (Custom(functional.dropout), "random even in eval mode"),
        (Custom(lambda y: y - y.mean(0)), "mixes the rows"),
        (Custom(lambda y: y.softmax(-1)), "returns probabilities"),
        (torch.jit.script(nn.Linear(5, 2)), "Jitted modules"),
        (nn.Linear, "instance of torch.nn.Module"),
    ],
)
def test_a_module_that_cannot_work_is_refused_with_the_reason(module, reason):
    with pytest.raises(InputError, match=reason):
        train("B2", policy=module, run_dir="run")
    assert not Path("run").exists()


@pytest.mark.parametrize("dense", [True, False])
def test_scores_match_autograd_on_the_module_itself(dense):
    module = Awkward()
    actor = Actor(module, 5)
    expected = [
        torch.autograd.grad(
            value, list(actor.trainable.values()), retain_graph=True, materialize_grads=True
        )
        for value in module(torch.eye(5)).log_softmax(-1).flatten()
    ]
    expected = torch.stack(
        [torch.cat([part.flatten() for part in row]) for row in expected]
    ).double()
    scores = Scores(actor, flat_parameters(module)[None], Choices(torch.ones(1, 5, 2, dtype=bool)))
    scores.dense = dense
    vectors = torch.randn(1, expected.shape[1], 2, dtype=torch.float64)
    close = {"atol": 1e-4, "rtol": 1e-4}
    torch.testing.assert_close(
        scores.gradient(torch.eye(10).double()[None])[0].T, expected, **close
    )
    torch.testing.assert_close(scores.times(vectors), expected @ vectors, **close)


def test_gaussian_log_probabilities_differ_from_torch_s_by_a_constant():
    module, observations, actions = Gaussian(MLP(3, 2), 2), torch.randn(7, 3), torch.randn(7, 2)
    choices = SampledChoices(
        torch.ones(1, 7, 2, dtype=bool),
        observations=observations,
        actions=actions,
        distribution=Normal((False, False)),
    )
    ours = Actor(module, 3).log_probs(flat_parameters(module)[None], choices).flatten()
    normal = torch.distributions.Normal(module.mean(observations), module.log_std.exp())
    difference = ours - normal.log_prob(actions).sum(-1)
    assert difference.tolist() == pytest.approx([1.837877] * 7, abs=1e-4)


def test_the_normaliser_tracks_all_that_it_has_seen():
    data, normaliser = 1e3 + torch.randn(100, 3).double(), Normaliser(3)
    data[:, 2] = 7
    for part in data.split([1, 60, 39]):
        normaliser.update(part)
    assert normaliser(data).mean(0).tolist() == pytest.approx([0, 0, 0], abs=1e-9)
    assert normaliser(data).std(0, correction=0).tolist() == pytest.approx([1, 1, 0])
