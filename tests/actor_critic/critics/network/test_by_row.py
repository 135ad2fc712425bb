"""Rows that have rewards of their own."""

from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, MultiDiscrete
from scipy.special import expit
from support import begun, iterations
from written import Stalls, Written

from nbwpg_torch import load_policy, train
from nbwpg_torch.actor_critic.critics.network.by_row import ByRow
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.limits import parse_limit, usage_of
from nbwpg_torch.envs.measures import Measures
from nbwpg_torch.envs.spaces.rows import Layout
from nbwpg_torch.runs.config import Config

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
]


@pytest.mark.iterations(40)
@pytest.mark.parametrize(("crowding", "best"), [(0.0, 0.75), (2.0, 0.25)])
def test_rows_keep_their_own_credit_only_until_they_are_seen_to_interact(crowding, best):
    """With crowding, rows that served themselves would bake 62% of their sizes."""
    run = begun(Config(policy="rows", steps=20_000), partial(Stalls, 1, crowding))
    assert run.learner.critic.network.by_row
    list(iterations(run))
    assert bool(run.learner.critic.network.by_row) == (not crowding)
    means = run.learner.actor.acting(run.learner.theta[0])(Stalls.SIZES[None])[0, :4]
    assert (100 + 100 * means).clip(0).sum() / Stalls.SIZES.sum() == pytest.approx(best, abs=0.08)


class Buttons(Written):
    """Pressing one costs its own row, so at first it pays for all the rows to wait."""

    observation_space, action_space = Box(0, 1, (12, 1)), MultiDiscrete([4] * 12)

    def __init__(self, shares):
        self.shares, self.costs = shares, np.zeros(12)

    def observe(self):
        return self.np_random.random((12, 1), "float32")

    def pay(self, presses):
        self.costs = presses + self.np_random.random(12)
        return -self.costs.sum()

    def info(self):
        return {"row_rewards": -self.costs} if self.shares else {}


@pytest.mark.iterations(40)
@pytest.mark.parametrize("shares", [True, False])
def test_the_gate_stays_open_while_rows_answer_for_themselves(shares):
    run = begun(Config(policy="rows", steps=20_000), partial(Buttons, shares))
    *_, last = islice(iterations(run), 6)
    choices = last.evaluation.choices
    outputs = run.learner.actor.acting(run.learner.theta[0])(choices.observations.numpy())
    chance = expit(choices.distribution.gate(outputs, choices.available[0].numpy())).mean()
    assert (chance > 0.8) == shares


def test_a_row_is_charged_for_its_own_use_of_a_limit():
    measures = Measures(("lost", "trips", "row_rewards"), {"lost": 2, "row_rewards": 2})
    limits = [
        x
        for text in ("each:lost<=1", "lost<=1", "trips<=1")
        for x in parse_limit(text).by_row(measures)
    ]
    usage, prices = usage_of(limits, measures.columns)[0], np.array([1.0, 10, 100, 1000])
    row = measures.read([{"lost": [2, 3], "trips": 4, "row_rewards": [-5, -6]}], [-11])
    reward = -11 - row @ usage @ prices
    steps = Steps(*[None] * len(Steps._fields))._replace(reward=reward, measures=row)
    by_row = ByRow(Layout((1,), (True,)), measures, usage)
    rewards = by_row._rewards(steps, np.append(np.zeros(len(usage)), prices))
    assert rewards.ravel().tolist() == [-5 - 2 * 101 - 2000, -6 - 3 * 110 - 2000]


class Uneven(Stalls):
    SIZES = np.array([1.0, 2, 50, 150])


@pytest.mark.parametrize("crowding", [0.0, 50.0])
def test_such_a_run_resumes_and_exports_with_its_logarithms(crowding):
    make = partial(Uneven, 1, crowding)
    train(make, policy="rows", steps=3_000, run_dir="run")
    act, policy = train(make, resume="run", steps=5_000).act, load_policy("run")
    assert policy.spaces.layout.logarithmic
    policy.export("policy.pt2")
    seen = make().observe()
    exported = torch.export.load("policy.pt2").module()(torch.tensor(seen[None]))
    assert exported[0].numpy() == pytest.approx(act(seen), abs=1e-3)
