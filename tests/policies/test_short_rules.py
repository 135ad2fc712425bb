"""The short rule that is printed, the one that is saved and the one that is measured are one."""

import json
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from written import Written

from nbwpg_torch import train
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.envs.spaces.enumeration import extent
from nbwpg_torch.policies.short_rules.masking import masking_of
from nbwpg_torch.policies.short_rules.sums import row_sums_of
from nbwpg_torch.runs.analysis.explanation import is_far_worse

pytestmark = [
    pytest.mark.iterations(5),
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
OVEN = """state,action,next_state,probability,reward
cold,heat,hot,1,-1
hot,bake,dirty,1,5
hot,burn,ruined,1,-9
dirty,clean,hot,1,-1
ruined,rebuild,cold,1,-50
"""
OFFERS = {"cold": "heat", "hot": "bake", "dirty": "clean", "ruined": "rebuild"}


def explained(nbwpg, *flags):
    said = nbwpg("explain", "run", "--steps", 400, "--json", *flags)
    assert said.status == 0, said.err
    return json.loads(said.out)


@pytest.mark.parametrize("leaves", [16, 2])
def test_every_state_gets_an_action_that_it_offers(nbwpg, leaves):
    Path("oven.csv").write_text(OVEN)
    train("oven.csv", steps=3_000, run_dir="run")
    found = explained(nbwpg, "--leaves", leaves)
    rule = runpy.run_path(found["file"])["rule"]
    assert all(rule(state) == OFFERS[state] for state in ("cold", "dirty", "ruined"))
    assert ("not allowed" in found["text"]) == (leaves == 2)
    assert all(f"action: {x}" in found["text"] for x in OFFERS.values()) == (leaves == 16)
    flags = "--env", "oven.csv", "--steps", 400, "--json"
    (again,) = json.loads(nbwpg("compare", f"{found['file']}:rule", *flags).out).values()
    assert again["gain"] == pytest.approx(found["gain"])


def test_an_edited_rule_survives_and_an_unedited_one_is_replaced(nbwpg):
    Path("oven.csv").write_text(OVEN)
    train("oven.csv", steps=3_000, run_dir="run")
    path = Path(explained(nbwpg)["file"])
    assert Path(explained(nbwpg, "--leaves", 1)["file"]) == path
    path.write_text(edited := path.read_text() + "# checked\n")
    assert Path(explained(nbwpg)["file"]).name == "short_rule_2.py"
    assert path.read_text() == edited


class Bins(Written):
    """Each bin earns its choice, but choices over its level are forbidden."""

    observation_space, action_space = Box(0, 3, (3, 1)), MultiDiscrete([3] * 3)

    def observe(self):
        self.levels = self.np_random.integers(3, size=(3, 1))
        return self.levels.astype("f")

    def info(self):
        return {"action_mask": np.arange(3) <= self.levels}

    def pay(self, action):
        assert (action <= self.levels[:, 0]).all()
        return float(action.sum())


def test_the_saved_rule_obeys_the_masks_of_any_number_of_rows(nbwpg):
    train(f"{__file__}:Bins", policy="rows", steps=1_000, run_dir="run")
    rule = runpy.run_path(explained(nbwpg, "--leaves", 1)["file"])["rule"]
    only = np.array([2, 0, 1, 1, 0])
    assert rule(np.ones((5, 1)), {"action_mask": np.eye(3)[only]}).tolist() == only.tolist()


@pytest.mark.parametrize(
    ("actions", "mask", "nearest"),
    [
        (MultiDiscrete([2, 3]), ([1, 0], [0, 1, 1]), [0, 1]),
        (MultiDiscrete([2, 3]), (None, [0, 0, 1]), [1, 2]),
        (MultiDiscrete([2, 3]), [[1, 0, 1], [0, 0, 0]], [0, 0]),
        (Dict(b=Discrete(2), a=Discrete(3, start=1)), {"b": [0, 1]}, [1, 1]),
        (Dict(a=Box(0, 2, (1,)), b=Discrete(3)), [0, 0, 1], [1, 2]),
    ],
)
def test_it_reads_every_form_of_mask(actions, mask, nearest):
    env = type("Env", (Written,), {"observation_space": Discrete(1), "action_space": actions})
    problem, names = open_problem(Source(), partial(env)), {"np": np}
    problem.spaces.masks.seen = True
    exec(masking_of(problem, extent(actions).shape[1], None).code, names)
    assert list(names["allowed"]([1, 0], 0, {"action_mask": mask})) == nearest


def test_a_row_s_stock_is_not_added_to_what_describes_the_row():
    random, rows = np.random.default_rng(0), 6
    stock, due = random.integers(0, 20, (2, 500, rows))
    cost, code, day = np.arange(rows) % 3 + 4, np.arange(rows), random.integers(0, 7, (500, 1))
    values = np.stack(np.broadcast_arrays(cost, code, stock, day, due), -1).reshape(-1, 5) * 1.0
    orders = 60 - values.sum(1, keepdims=True)  # each column seems to count as stock
    sums, levels = row_sums_of(values, orders, 5, rows)
    assert [sums[k] for k in levels] == [{2: 1}, {4: 1}, {2: 1, 4: 1}]


@pytest.mark.parametrize(("gain", "is_far"), [(-10.5, False), (-14.0, True)])
def test_a_short_rule_that_costs_far_more_is_no_likeness(gain, is_far):
    policy = {"gain": -10.0, "settled": True, "unit": "step"}
    assert (
        is_far_worse({"gain": gain, "settled": True, "verdict": "worse", "policy": policy})
        == is_far
    )
