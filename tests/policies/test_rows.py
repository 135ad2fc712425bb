"""One network for all the rows: its symmetry, its derivatives, and any number of rows."""

import json
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete
from support import ROOT
from torch import nn
from written import Written

from nbwpg_torch import InputError, load_policy, train, tuning
from nbwpg_torch.actor_critic.critics.network.features import Features
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.envs.spaces.enumeration import leaves
from nbwpg_torch.policies.distributions.basic import Categorical, Normal
from nbwpg_torch.policies.distributions.parts import EachRow, Gated, distribution_of
from nbwpg_torch.policies.networks.actor import Actor, flat_parameters
from nbwpg_torch.policies.networks.build import build_policy
from nbwpg_torch.policies.networks.linearised import ByAutograd, ByHand
from nbwpg_torch.runs import defaults
from nbwpg_torch.runs.config import Config

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
]
ACTIONS = {
    "levels": lambda rows: MultiDiscrete([3] * rows),
    "flags": MultiBinary,
    "amounts": lambda rows: Box(0, 2, (rows,)),
    "one": Discrete,
}


@pytest.fixture(autouse=True)
def _brief(monkeypatch):
    monkeypatch.setattr(tuning, "COSTLY_ITERATIONS", 20)


class Stalls(Written):
    """Each stall shows its need. Actions should match the needs, or pick the neediest that is open.

    With `shared`, a price that all the rows see is part of the observation.
    """

    def __init__(self, kind, rows=5, shared=False):
        self.kind, self.rows, self.shared = kind, rows, shared
        self.action_space, stalls = ACTIONS[kind](rows), Box(0, 2, (rows, 2))
        self.observation_space = Dict(price=Box(0, 1, (1,)), stalls=stalls) if shared else stalls

    def observe(self):
        self.need = self.np_random.uniform(0, 2, (self.rows, 2)).astype("float32")
        return {"price": self.need[0, 1:] * 0, "stalls": self.need} if self.shared else self.need

    def info(self):
        return {"action_mask": np.arange(self.rows) > 0} if self.kind == "one" else {}

    def pay(self, action):
        need = self.need[:, 0]
        if self.kind == "one":
            assert action > 0
            return need[action] - need[1:].max()
        return -abs(action - need / (2 if self.kind == "flags" else 1)).mean()


def random_policy(kind, shared=False):
    config = Config(policy="rows", steps=100)
    spaces = defaults.probed(
        open_problem(config, partial(Stalls, kind, 5, shared)), config, None, lambda _: None
    )[0].spaces
    actor = Actor(build_policy("rows", spaces, 0, width=8), spaces.observation_size)
    return spaces, actor, torch.randn_like(flat_parameters(actor.module)) / 2


@pytest.mark.parametrize("kind", ACTIONS)
def test_permuting_the_rows_permutes_the_actions_and_leaves_the_value(kind):
    spaces, actor, theta = random_policy(kind, shared=True)
    seen, order = np.random.default_rng(0).normal(size=(20, 11)), np.array([3, 0, 4, 1, 2])
    moved = np.c_[seen[:, :1], seen[:, 1:].reshape(20, 5, 2)[:, order].reshape(20, 10)]
    likeliest, mask = distribution_of(spaces).likeliest, np.ones((20, spaces.action_count), bool)
    before, after = (likeliest(actor.acting(theta)(x), mask) for x in (seen, moved))
    assert len(np.unique(before)) > 1
    assert (order[after] if kind == "one" else after) == pytest.approx(
        before if kind == "one" else before[:, order], abs=1e-5
    )
    features = Features(spaces, 8, 0)  # the values are linear in them
    torch.testing.assert_close(features(seen), features(moved))
    assert not torch.allclose(features(seen), features(seen[:, ::-1].copy()))


@pytest.mark.parametrize("kind", ["levels", "amounts"])
def test_the_derivatives_by_hand_match_autograd(kind):
    (spaces, actor, theta), seen = random_policy(kind), torch.randn(9, 10).double()
    ours, theirs = (
        actor.linearised(theta)(seen),
        ByAutograd(partial(actor.outputs, observations=seen), theta),
    )
    assert isinstance(ours, ByHand)
    change, direction = torch.randn_like(ours.outputs), torch.randn_like(theta)
    close = partial(torch.testing.assert_close, atol=1e-4, rtol=1e-4, check_dtype=False)
    close(ours.outputs, theirs.outputs)
    close(ours.pull(change), theirs.pull(change))
    close(ours.push(direction), theirs.push(direction))

    # Taken row by row, the distribution is that of the whole action.
    row, whole = (
        Categorical((3,) * n) if kind == "levels" else Normal((True,) * n) for n in (1, 5)
    )
    rows = EachRow(row, 5)
    mask = torch.ones(9, spaces.action_count, dtype=torch.bool)
    drawn = torch.from_numpy(
        rows.draw(ours.outputs.numpy(), mask.numpy(), np.random.default_rng(0))[0]
    )
    at = ours.outputs, mask
    close(rows.log_prob(*at, drawn).sum(-1, keepdim=True), whole.log_prob(*at, drawn))
    close(rows.score(*at, drawn), whole.score(*at, drawn))
    close(rows.fisher(*at)(change), whole.fisher(*at)(change))


@pytest.mark.parametrize("forbidden", [None, 1, 2], ids=["free", "masked", "cannot wait"])
def test_the_gate_matches_an_enumeration_of_all_the_actions(forbidden):
    gated, every = Gated(Categorical((2,)), 3), torch.cartesian_prod(*[torch.arange(2)] * 3)
    outputs = torch.randn(6).double().repeat(8, 1).requires_grad_()
    mask = (torch.arange(6) != (-1 if forbidden is None else forbidden)).repeat(8, 1)
    rows = outputs[0].detach().masked_fill(~mask[0], -torch.inf).view(3, 2).softmax(-1)
    opens = 1.0 if forbidden == 2 else (outputs[0].detach().sum() / 3 / 2**0.5).sigmoid()
    chances = opens * rows[torch.arange(3), every].prod(-1) + (1 - opens) * ~every.any(-1)
    log_probs, possible = gated.log_prob(outputs, mask, every).sum(-1), chances > 0
    torch.testing.assert_close(log_probs.exp().detach(), chances)
    (slopes,) = torch.autograd.grad(log_probs[possible].sum(), outputs)
    scores = gated.score(outputs.detach(), mask, every)
    torch.testing.assert_close(scores[possible], slopes[possible])

    many = (x[:1].detach().numpy().repeat(20_000, 0) for x in (outputs, mask))
    actions, logged = gated.draw(*many, np.random.default_rng(0))
    drawn = actions @ [4, 2, 1]
    assert np.exp(logged) == pytest.approx(chances.numpy()[drawn], abs=1e-6)
    assert np.bincount(drawn, minlength=8) / 20_000 == pytest.approx(chances.numpy(), abs=0.015)
    # Its curvature is that of seeing the gate's own draw, so it is no less than the true one.
    fisher = gated.fisher(outputs.detach()[:6], mask[:6])(torch.eye(6).double())
    assert torch.linalg.eigvalsh(fisher - scores.T @ (chances[:, None] * scores)).min() > -1e-12


@pytest.mark.parametrize(
    ("kind", "shared", "best", "chance"),
    [("levels", True, -0.25, -0.83), ("amounts", False, 0, -0.67), ("one", False, 0, -0.79)],
)
def test_it_learns_on_a_few_rows_and_acts_and_exports_on_more(kind, shared, best, chance):
    train(partial(Stalls, kind, 5, shared), policy="rows", steps=16_000, run_dir="run")
    agent, env = load_policy("run"), Stalls(kind, 9, shared)
    agent.export("policy.pt2")
    exported, (seen, info), total = torch.export.load("policy.pt2").module(), env.reset(seed=0), 0
    for _ in range(50):
        flat = torch.tensor([leaves(env.observation_space, seen)] if shared else seen[None])
        action = agent.act(seen, info)
        assert exported(flat, *(torch.tensor(x[None]) for x in info.values()))[
            0
        ].numpy() == pytest.approx(action, abs=1e-5)
        seen, reward, *_, info = env.step(action)
        total += reward / 50
    assert total > best + 0.25 * (chance - best)


def test_a_run_is_evaluated_on_more_rows_and_starts_them(nbwpg):
    own = f"{ROOT}/examples/own_row_network.py:RowNet"
    small = "--env", "fleet", "--env-kwargs", "parts=4", "--steps", 1_000
    assert nbwpg("train", *small, "--policy", own, "--run-dir", "own").status == 0
    assert nbwpg("train", *small, "--policy", "rows", "--run-dir", "small").status == 0
    assert nbwpg("report", "small").status == 0
    for run in ("own", "small"):
        costs = [
            json.loads(
                nbwpg(
                    "evaluate",
                    run,
                    "--env-kwargs",
                    f"parts={parts}",
                    "--episodes",
                    2,
                    "--max-steps",
                    50,
                    "--json",
                ).out
            )["mean_reward"]
            for parts in (4, 16)
        ]
        assert costs[1] < 1.5 * costs[0] < 0
    train("fleet", env_kwargs={"parts": 8}, start_from="small", steps=2_000, run_dir="large")
    assert load_policy("large").spaces.rows == 8


class Ordered(nn.Linear):
    rows = True

    def forward(self, rows):
        return super().forward(rows).cumsum(1)


def test_rows_are_suggested_but_never_assumed_and_a_misfit_is_named():
    found = train(partial(Stalls, "flags"), steps=200).summary
    assert any("--policy rows" in warning for warning in found["warnings"])
    with pytest.raises(InputError, match=r"shape \(3,\), and the action \(1,\)"):
        train("Pendulum-v1", policy="rows")
    with pytest.raises(InputError, match="depends on the order of the rows"):
        train(partial(Stalls, "flags"), policy=Ordered(2, 2))
