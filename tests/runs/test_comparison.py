"""Comparisons of rules, against exact differences."""

import json
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT
from written import Store, Tank, Written

from nbwpg_torch import InputError, compare, solve, train
from nbwpg_torch.envs.spaces.actions import ActionSpace
from nbwpg_torch.problems.heuristics import built_in_rule
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import CrissCross, DualSourcing, LostSales

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def exact_gain(problem, text):
    rule = built_in_rule(problem, text)
    policy = lambda states: np.reshape([rule(state) for state in states], (len(states), -1))  # noqa: E731
    return solve(model_of(problem, policy), "gain").gain


def test_pairing_narrows_the_interval_of_a_difference_and_it_holds_the_truth():
    rules = {"low": "base-stock:16", "high": "base-stock:17"}
    truth = exact_gain(LostSales(), rules["high"]) - exact_gain(LostSales(), rules["low"])
    runs = [compare("lost-sales", rules, steps=4_000, seed=seed) for seed in range(10)]
    paired = np.array([run["high"]["difference"]["interval"]["gain"] for run in runs])
    alone = [np.hypot(*(np.ptp(run[name]["interval"]["gain"]) for name in rules)) for run in runs]
    assert np.sum((paired[:, 0] < truth) & (truth < paired[:, 1])) >= 9
    assert np.median(np.ptp(paired, axis=1) / alone) < 0.5


def test_the_built_in_rules_have_their_known_costs():
    assert max(exact_gain(CrissCross(cap=20), f"priority:{k}") for k in (1, 3)) == pytest.approx(
        -3, abs=2e-3
    )
    # With no slow orders, each period buys its demand of 2 at 20, and has 2 left at 5 each.
    assert exact_gain(DualSourcing(), "dual-index:0,4") == pytest.approx(-50)


class Unpaired(Written):
    """Action 1 pays 0.1 more, and draws an extra number, so that no noise is shared."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def pay(self, action):
        return 0.1 * action + self.np_random.normal(size=1 + action)[-1]


def test_the_interval_is_still_true_where_the_draws_depend_on_the_action():
    rules = {"no": lambda _: 0, "yes": lambda _: 1}
    runs = [compare(Unpaired, rules, steps=1_600, seed=seed)["yes"] for seed in range(8)]
    low, high = np.transpose([run["difference"]["interval"]["gain"] for run in runs])
    assert np.sum((low < 0.1) & (high > 0.1)) >= 7
    assert "worse" not in [run["verdict"] for run in runs]


@pytest.mark.parametrize(
    "route", [lambda make: make, lambda make: partial(SyncVectorEnv, [make] * 2)]
)
def test_a_rule_gets_the_environment_s_own_observation_and_its_mask(route):
    def drain(level, info):
        assert info["action_mask"][1] == (level > 0)
        return int(level > 0)

    rules = {"wait": lambda _: 2, "drain": drain, "same": drain, "random": "random"}
    report = compare(route(lambda: TimeLimit(Tank(), 20)), rules, steps=2_000)
    assert report["drain"]["difference"]["gain"] == pytest.approx(1)
    assert [found["verdict"] for found in report.values()] == [
        "same",
        "better",
        "better",
        "better",
    ]


def test_equal_gains_are_told_apart_by_the_bias():
    report = compare(
        "A2", {"first": lambda _: 0, "best": lambda state: int(state == 0)}, steps=1_000
    )
    assert (report["best"]["verdict"], report["best"]["difference"]["bias"]) == (
        "better",
        pytest.approx(1),
    )


def test_the_command_sets_a_run_against_a_rule_in_one_sentence(nbwpg):
    train("B2", steps=3_000, run_dir="run")
    flags = "compare", "random", "run", "run", "--env", "B2", "--steps", 3_000
    assert "run earns" in (text := nbwpg(*flags).out) and "more than random" in text
    report = json.loads(nbwpg(*flags, "--json").out)
    assert report["run"] == report["run (again)"]
    assert "trained on the spaces" in nbwpg("compare", "run", "--env", "B1").err


@pytest.mark.parametrize(
    ("env", "rule", "reason"),
    [
        (Tank, lambda level: 1 / 0, "failed on the observation 0: ZeroDivisionError.*line"),
        (
            Tank,
            lambda level: 1,
            "observation 0, the rule mine returned 1, which the action mask forbids",
        ),
        (partial(Store, 3), lambda level: [1, 2], r"returned \[1, 2\], which is not in Discrete"),
        ("lost-sales", "base-stock", "needs a value for level"),
        ("lost-sales", "nothing", "is no rule. Use base-stock:LEVEL"),
        (ROOT / "examples/inventory.csv", lambda state: state + "?", "is not in the actions"),
    ],
)
def test_a_faulty_rule_is_refused_by_name(env, rule, reason):
    with pytest.raises(InputError, match=reason):
        compare(env, {"mine": rule}, steps=100)


@given(st.integers(0, 1_000))
def test_encoding_an_action_undoes_decoding(seed):
    space = Dict(
        a=Box(-2, np.inf, (2,), float),
        b=MultiDiscrete([3, 2], start=[1, -1]),
        c=Box(0, 99, (), int),
    )
    space.seed(seed)
    actions, action = ActionSpace(space), space.sample()
    (back,) = actions.decode(actions.encode([action]))
    assert all(np.allclose(back[key], action[key]) for key in action)
    assert actions.encode([action | {"c": 100}]) is actions.encode([action | {"b": [0, 0]}]) is None
