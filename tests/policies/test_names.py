"""Where a model's names are numbers, a user's number is a name, and never a position."""

from pathlib import Path

import pytest
import torch

from nbwpg_torch import InputError, compare, from_arrays, from_function, load_policy, solve, train

pytestmark = [pytest.mark.iterations(20), pytest.mark.usefixtures("no_pictures")]


def tank(level, fill):
    """It holds 2 and loses 1 a day. Filling costs 1, and a dry day 9. Filling when dry is best."""
    level = min(level + fill, 2)
    yield 1, max(level - 1, 0), -bool(fill) - 9 * (level == 0)


def model(start=2):
    """Its states are found in the order 2, 1, 0, and its actions are 2 and 0."""
    return from_function(start, lambda level: (2, 0), tank)


RULES = {
    "numbers": lambda level: 2 if level == 0 else 0,
    "arithmetic": lambda level: 2.0 * (level + 1 < 2),
    "texts": lambda level: "2" if level == "0" else "0",
    "a text's methods": lambda level: "2" if level.startswith("0") else "0",
    "a dict by number": lambda level: {0: 2}.get(level, 0),
    "a dict by text": lambda level: {"0": "2"}.get(level, "0"),
    "a set of texts": lambda level: 2 * (level in {"0", "9"}),
    "a list": lambda level: [2, 0, 0][level],
    "a tensor": lambda level: torch.tensor(2 * (level == 0)),
    "the solver's": lambda level: solve(model()).policy[level],
}


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_may_speak_in_numbers_or_in_texts(rule):
    assert compare(model(), {"": RULES[rule]}, steps=60)[""]["gain"] == pytest.approx(-0.5)


def test_a_number_that_is_no_name_is_refused_though_it_is_a_position():
    with pytest.raises(InputError, match=r"returned 1, which is not in the actions \['2', '0'\]"):
        compare(model(), {"": lambda level: 1}, steps=60)


def test_a_rule_gets_a_tuple_and_may_return_one():
    pairs = from_function((0, 1), lambda _: [(1, 0), (0, 1)], lambda s, a: [(1, s[::-1], s == a)])
    for rule in (lambda state: state, lambda state: (state[0], 1 - state[0]), str):
        assert compare(pairs, {"": rule}, steps=60)[""]["gain"] == pytest.approx(1)


def test_act_and_every_export_take_and_give_the_names():
    act = train(model(), steps=3_000, run_dir="run").act
    assert (act(0), act(1), act(0.0), act("0")) == (2, 0, 2, "2")
    with pytest.raises(InputError, match="no state called 3"):
        act(3)
    for name in ("policy.pt2", "policy.csv"):
        load_policy("run").export(name)
    assert torch.export.load("policy.pt2").module()(torch.tensor([0, 1])).tolist() == [2, 0]
    found = compare(model(), {"csv": "policy.csv", "act": lambda x: act(x)}, steps=60)
    assert [each["gain"] for each in found.values()] == pytest.approx([-0.5, -0.5])


def test_a_policy_carries_over_by_name_to_a_model_in_another_order():
    train(model(), steps=3_000, run_dir="run")
    summary = train(model(start=0), start_from="run", steps=3_000).summary
    assert summary["baseline"]["gain"] == pytest.approx(-0.5)


def test_a_start_that_is_a_number_is_a_name():
    arrays = [[[1, 0], [0, 1]]], [[1], [2]]
    assert solve(from_arrays(*arrays, states=["1", "0"], start=0)).gain == 2
    assert solve(from_arrays(*arrays, states=["1", "0"])).gain == 1
    assert solve(from_arrays(*arrays, states=["low", "high"], start=0)).gain == 1


def test_a_rule_s_table_may_respell_the_numbers():
    Path("rule.csv").write_text("state;action\n0,0;2,00\n1.0;0\n+2;0\n")
    assert compare(model(), {"": "rule.csv"}, steps=60)[""]["gain"] == pytest.approx(-0.5)
