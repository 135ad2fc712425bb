"""A rule's table on an environment: its numbers as in any table, and its keys by name."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from support import Scripted

from nbwpg_torch import InputError, load_policy, train
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.envs.spaces.enumeration import leaves
from nbwpg_torch.policies.listed import listed_policy

AMOUNT, KEYS = Box(-1e7, 1e7, (1,), float), Dict(stock=Discrete(2), age=Discrete(2))
YOUNG, EMPTY = {"stock": 1, "age": 0}, {"stock": 0, "age": 1}


def answers(text, observations, actions, seen, path="rule.csv", **names):
    if text:
        Path(path).write_text(text)
    problem = open_problem(Source(**names), lambda: Scripted(None, observations, actions))
    act = listed_policy(Path(path), problem, "").function
    return [x for one in seen for x in leaves(actions, act(one))]


@pytest.mark.parametrize(
    ("rows", "amounts"),
    [
        ("state;action\n0;2,125\n1;0,5", [2.125, 0.5]),
        ("state;action\n0;2.125\n1;0,5", [2125, 0.5]),
        ("state\taction\n0\t2,125\n1\t0.5", [2125, 0.5]),
        ("state,action\n0,2.125\n1,3", [2.125, 3]),
        ('state,action\n0,[2.125]\n1,"(3.5,)"', [2.125, 3.5]),
        ("state;action\n0;(5)\n1;25%\n2;", [-5, 0.25]),
    ],
)
def test_the_other_cells_settle_the_decimal_mark(rows, amounts):
    assert answers(rows, Discrete(3), AMOUNT, [0, 1]) == amounts


def test_the_space_settles_it_or_else_it_is_refused():
    rows = "state;action\n0;2,125\n1;3"
    assert answers(rows, Discrete(2), Discrete(5000), [0]) == [2125]
    assert answers(rows, Discrete(2), Box(0, 9, (1,)), [0]) == [2.125]
    with pytest.raises(InputError, match="Line 3: the action is infinite"):
        answers(rows.replace(";3", ";inf"), Discrete(2), Discrete(5000), [0])
    with pytest.raises(InputError, match=r"Line 2: the action '2,125' could be 2125 or 2\.125"):
        answers(rows, Discrete(2), AMOUNT, [0])


@pytest.mark.parametrize(
    "form",
    [
        "\"{{'stock': {}, 'age': {}}}\"",
        '"{{""stock"": {}, ""age"": {}}}"',
        "\"{{'stock': np.int64({}), 'age': array([{}])}}\"",
        "\"OrderedDict([('stock', {}), ('age', {})])\"",
        '"stock={}, age={}"',
    ],
)
def test_keys_are_read_by_name(form):
    rows = f"state,action\n{form.format(1, 0)},1\n{form.format(0, 1)},0"
    assert answers(rows, KEYS, Discrete(2), [YOUNG, EMPTY]) == [1, 0]


def test_each_key_may_have_a_column_and_a_choice_its_name():
    rows = "Stock,Age,Action\n1,0,Sell\n0,1,wait"
    assert answers(rows, KEYS, Discrete(2), [YOUNG, EMPTY], action_names=("wait", "sell")) == [1, 0]


@pytest.mark.parametrize("state", ["(1, 0)", "{'stock': 1, 'aeg': 0}", "__import__('os')"])
def test_a_state_whose_keys_are_in_doubt_is_refused(state):
    with pytest.raises(InputError, match=r"Line 2: .* must hold"):
        answers(f"state;action\n{state};1", KEYS, Discrete(2), [])


@pytest.mark.parametrize("form", ["({}, {})", "[{} {}]", "{},{}", "{} {}", "array([{}, {}])"])
def test_the_parts_of_a_state_may_be_written_in_many_ways(form):
    rows = f"state;action\n{form.format(1, 234)};1\n{form.format(0, 1)};0"
    assert answers(rows, MultiDiscrete([2, 300]), Discrete(2), np.array([[1, 234], [0, 1]])) == [
        1,
        0,
    ]


def test_a_workbook_s_numbers_are_never_in_doubt():
    book = openpyxl.Workbook()
    for row in (["state", "action"], [0, 2.125], [1, 3]):
        book.active.append(row)
    book.save("rule.xlsx")
    assert answers(None, Discrete(2), AMOUNT, [0, 1], "rule.xlsx") == [2.125, 3]


@pytest.mark.iterations(2)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_export_of_dicts_reads_back(no_pictures):
    observations = Dict(stock=Box(0, 1, (2,)), age=Discrete(2))
    actions, seen = Dict(truck=Discrete(2), order=Discrete(3)), {"stock": [0.1, 0.3], "age": 1}
    make = lambda: Scripted(lambda t, _, x: (seen, x["order"], False), observations, actions, seen)  # noqa: E731
    act = train(make, steps=600, run_dir="run").act
    load_policy("run").export("rule.csv")
    assert answers(None, observations, actions, [seen]) == leaves(actions, act(seen))
