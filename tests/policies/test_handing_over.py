"""What a planner gets: a short rule, an ONNX file and a report, all in their own names."""

import csv
import json
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from support import ROOT, curves
from written import Written

from nbwpg_torch import InputError, load_policy, train
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.envs.spaces.encoding import View
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.short_rules import fitting
from nbwpg_torch.policies.short_rules.fitting import fitted
from nbwpg_torch.policies.short_rules.sums import sums_of
from nbwpg_torch.policies.short_rules.tree import Output, grown
from nbwpg_torch.policies.short_rules.writing import Reading, as_text
from nbwpg_torch.runs.config import Config

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.iterations(4)]
NAMES = "<b>", "=1+1", "'''\nimport os"


@pytest.fixture(autouse=True)
def _few_examples(monkeypatch):
    monkeypatch.setattr(fitting, "_EXAMPLES", 1_500)


def test_capped_base_stock_takes_three_leaves():
    stock, due = np.random.default_rng(0).integers(15, size=(2, 3_000))
    order = np.clip(17 - stock - due, 0, 6)
    tree = grown(np.c_[stock, due, stock + due], order[:, None], [Output(True, True)], [0, 2], 16)
    features = [{"stock": 1}, {"due": 1}, {"stock": 1, "due": 1}]
    lines = as_text(tree, features, Reading([], []), ["order"], None).splitlines()
    advice = {line.strip() for line in lines if not line.endswith(":")}
    assert advice == {"order: 6", "order: up to 17, counting stock + due", "order: 0"}
    assert tree.leaves <= 4


def test_a_threshold_on_a_real_input_has_few_digits():
    level = np.random.default_rng(0).uniform(0, 20, (20_000, 1))
    tree = grown(level, 1.0 * (level > np.pi), [Output(False, True)], [], 2)
    assert tree.split[1] == 3.1


def test_only_inputs_of_one_kind_are_added_up():
    random = np.random.default_rng(0)
    whole, real, flags = (random.random((500, 2)) * 9 // unit for unit in (1, 1e-6, 4.5))
    sums, levels = sums_of(np.c_[whole, real / 1e6, flags], np.zeros((500, 0)), 6)
    assert sums[6:] == [{0: 1, 1: 1}, {2: 1, 3: 1}, {4: 1, 5: 1}]
    assert levels == [0, 2, 6, 7]


class Scattered(Written):
    """The parts of a stock position, with other numbers and a flag between them."""

    keys = "backlog", "day", "due", "price", "sale", "stock"
    observation_space = Dict({key: Discrete(2 if key == "sale" else 9) for key in keys})
    action_space = Discrete(30)

    def observe(self):
        return {k: self.np_random.integers(x.n) for k, x in self.observation_space.items()}

    def pay(self, action):
        return -float(action)


def test_a_stock_position_is_found_wherever_its_parts_are():
    def up_to(seen):
        return 16 + 4 * seen["sale"] - (seen["stock"] + seen["due"] - seen["backlog"])

    task = open_problem(Config(), Scattered)
    task = task.seen_as(View("numbers", "joint"))
    leaves, text, code = fitted(task, FunctionPolicy(up_to, task, "up_to"), task.labels(), 16, 0)
    assert leaves == 2 and text.startswith("if sale <= 0:")
    assert text.endswith("action: up to 20, counting due + stock - backlog")
    Path("short.py").write_text(code)
    short, seen = (
        runpy.run_path("short.py")["rule"],
        [Scattered().reset(seed=k)[0] for k in range(50)],
    )
    assert list(map(short, seen)) == list(map(up_to, seen))


class Gauges(Written):
    """Each step pays for naming the highest gauge, of those that a mask allows."""

    observation_space, action_space = Dict({k: Box(0, 1, ()) for k in NAMES}), Discrete(3)
    action_names = NAMES

    def observe(self):
        self.seen = {name: np.float32(self.np_random.random()) for name in NAMES}
        return self.seen

    def info(self):
        return {"action_mask": [True, True, self.seen[NAMES[2]] > 0.2], "level": self.seen["<b>"]}

    def pay(self, action):
        return float(self.seen[NAMES[action]]) - 1


def first(observation):
    return 0


def test_names_stay_text_in_the_page_the_table_and_the_python_rule(nbwpg):
    here = __file__
    flags = (
        "--env",
        f"{here}:Gauges",
        "--baseline",
        f"{here}:first",
        "--limit",
        "level<=0.9",
        "--cost",
    )
    assert (
        "costs"
        in nbwpg("train", *flags, "--steps", 20_000, "--run-dir", "run").out.splitlines()[-1]
    )
    assert curves("run")["cost/measured"][0][1] > 0
    found = json.loads(nbwpg("explain", "run", "--leaves", 16, "--steps", 2_000, "--json").out)
    assert 1 < found["leaves"] <= 16 and found["gain"] > -0.45  # a constant earns -0.5
    rule = runpy.run_path(found["file"])["rule"]
    seen = dict(zip(NAMES, (0.0, 0.0, 1.0), strict=True))
    assert rule(seen, {"action_mask": [1, 1, 0]}) != 2 == rule(seen)

    assert nbwpg("report", "run").status == 0
    page = Path("run/report.html").read_text("utf-8")
    assert "<b>" not in page and "&lt;b&gt;" in page
    order = [
        "The policy costs",
        "less than your rule",
        "meets the limit",
        "Where it differs",
        "is not the policy",
        "Learning",
    ]
    assert sorted(order, key=page.index) == order
    load_policy("run").export("policy.csv")
    with Path("policy.csv").open(newline="") as file:
        assert "'=1+1" in next(csv.reader(file))


def test_names_of_the_wrong_number_are_refused():
    with pytest.raises(InputError, match="2 observation names, and 3 are needed"):
        train(Gauges, observation_names=["a", "b"])


def test_a_model_s_states_and_a_fleet_s_rows_get_short_rules_too(nbwpg):
    train(ROOT / "examples/inventory.csv", steps=4_000, run_dir="model")
    train(
        "fleet",
        env_kwargs={"parts": 3},
        start_from="thresholds:5,3,2",
        policy="rows",
        steps=6_000,
        run_dir="rows",
    )
    for run, word in (("model", "if state"), ("rows", "the largest wear")):
        found = json.loads(nbwpg("explain", run, "--steps", 1_000, "--json").out)
        assert word in found["text"]
        assert found["gain"] == pytest.approx(found["policy"]["gain"], rel=0.1)


class Noise(Written):
    def __init__(self, shape, actions, masked):
        self.observation_space, self.action_space, self.masked = Box(-9, 9, shape), actions, masked

    def observe(self):
        return 5 + self.np_random.normal(size=self.observation_space.shape).astype("float32")

    def info(self):
        return {"action_mask": self.np_random.permutation([1, 1, 0])} if self.masked else {}

    def pay(self, action):
        return self.np_random.normal()


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize(
    ("shape", "actions", "masked", "policy"),
    [
        ((2,), Discrete(3, start=4), True, None),
        ((2,), Dict(kind=Discrete(2), size=Box(0, np.inf, (2,))), False, None),
        ((4, 2), MultiDiscrete([3] * 4), False, "rows"),
        ((2,), MultiDiscrete([4] * 3), False, None),
    ],
)
def test_onnx_runtime_gives_the_actions_of_act(shape, actions, masked, policy):
    train(env := partial(Noise, shape, actions, masked), steps=400, policy=policy, run_dir="run")
    agent, other = load_policy("run"), env() if policy is None else Noise((7, 2), None, False)
    if gated := agent.spaces.view.gate:  # so that it is sometimes open and sometimes shut
        *_, last = agent.trained.modules()
        last.weight.data.normal_()
        last.bias.data -= agent.trained(5 + torch.randn(99, 14 if policy else 2)).mean()
    agent.export("policy.onnx")
    seen, infos = zip(*(other.reset(seed=seed) for seed in range(100)), strict=True)
    feed = {"observations": np.array(seen)}
    feed |= {"action_mask": np.array([x["action_mask"] for x in infos], bool)} if masked else {}
    names = [f"actions[{key!r}]" for key in actions] if isinstance(actions, Dict) else ["actions"]
    outputs = onnxruntime.InferenceSession("policy.onnx").run(names, feed)
    expected = list(map(agent.act, seen, infos))
    parts = zip(*(x.values() for x in expected), strict=True) if len(outputs) > 1 else [expected]
    for found, wanted in zip(outputs, parts, strict=True):
        assert found == pytest.approx(np.array(wanted), abs=1e-4)
    assert np.ptp(outputs[-1]) > 0
    assert gated == isinstance(actions, MultiDiscrete)
    assert not gated or 0.1 < outputs[0].any(-1).mean() < 0.9
