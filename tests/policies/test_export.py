"""An exported policy acts as `act` does, with nothing of this package."""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from support import Scripted, spawn
from torch import nn
from written import Tank

from nbwpg_torch import MDP, InputError, load_policy, train
from nbwpg_torch.envs.spaces.enumeration import leaves

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
]
ALONE = """
import sys, torch
sys.modules["nbwpg_torch"] = None
policy = torch.export.load("policy.pt2").module()
print(policy(torch.tensor([[0.6, -0.8, 3.0]])).item())
"""


@pytest.mark.iterations(4)
def test_a_network_loads_where_the_package_cannot(nbwpg):
    act = train("Pendulum-v1", steps=2_000, run_dir="run").act
    assert nbwpg("export", "run", "--out", "policy.pt2").status == 0
    assert float(spawn("-c", ALONE).communicate()[0]) == pytest.approx(
        act([0.6, -0.8, 3])[0], abs=1e-6
    )
    assert "already exists" in nbwpg("export", "run", "--out", "policy.pt2").err
    assert nbwpg("export", "run", "--out", "policy.csv").status == 0
    header, *rows = csv.reader(Path("policy.csv").read_text().splitlines())
    assert header == [
        "state",
        "action",
        *(f"observation[{k}]" for k in range(3)),
        "action",
        "visits",
    ]
    numbers = np.array([row[2:] for row in rows[::100]], float)
    assert [act(row[:3])[0] for row in numbers] == pytest.approx(numbers[:, 3], abs=1e-5)


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (
            Box(100, 900, (2, 2)),
            Box(np.array([-3, 5, -np.inf]), np.array([7, np.inf, np.inf]), dtype=float),
        ),
        (Box(-1, 1, (3,), float), Box(0, 500, (2,), "int32")),
        (MultiDiscrete([1000] * 3, start=[-5, 0, 7]), MultiDiscrete([30] * 3, start=[1, 2, 3])),
        (MultiDiscrete([3, 4], start=[-1, 2]), Tuple([Discrete(2), Discrete(3, start=5)])),
        (Discrete(7, start=3), Box(-1, 1, (1,))),
        (Dict(a=Box(0, 1, (2,)), b=Discrete(3)), Discrete(5, start=-2)),
    ],
    ids=lambda space: str(space)[:20],
)
@pytest.mark.iterations(10)
def test_it_works_in_the_environment_s_own_units(observations, actions):
    observations.seed(0)
    seen, random = [observations.sample() for _ in range(40)], np.random.default_rng(0)

    def make():
        return Scripted(
            lambda t, *_: (seen[t % 40], random.normal(), False), observations, actions, seen[0]
        )

    train(make, steps=600, run_dir="run")
    (agent := load_policy("run")).export("policy.pt2")
    batch = [leaves(observations, one) for one in seen] if observations.shape is None else seen
    found = torch.export.load("policy.pt2").module()(torch.tensor(np.array(batch))).numpy()
    expected = np.array([agent.act(one) for one in seen])
    assert len(np.unique(expected, axis=0)) > 1
    assert found.dtype == expected.dtype
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.iterations(4)
def test_a_mask_is_a_second_input_and_a_user_s_module_exports_too():
    train(lambda: Tank(vector=True), policy=nn.Linear(1, 3), steps=2_000, run_dir="run")
    (agent := load_policy("run", nn.Linear(1, 3))).export("policy.pt2")
    masks = torch.tensor([[1, 0, 1], [0, 1, 1], [0, 0, 1]])
    found = torch.export.load("policy.pt2").module()(torch.ones(3, 1), masks)
    assert found.tolist() == [agent.act([1.0], {"action_mask": mask.numpy()}) for mask in masks]


@pytest.mark.iterations(10)
def test_a_table_has_the_user_s_names_and_runs_no_formula():
    outcomes = [(s, a, (s + 1) % 3, 1, a == s % 2) for s in range(3) for a in range(2)]
    train(
        MDP.from_outcomes(outcomes, 0, ["-3", "süd, low", "=1+1"], ["wait", "go"]),
        steps=1_000,
        run_dir="run",
    )
    load_policy("run").export("policy.csv")
    rows = list(csv.reader(Path("policy.csv").read_text("utf-8-sig").splitlines()))
    assert rows == [["state", "action"], ["-3", "wait"], ["süd, low", "go"], ["'=1+1", "wait"]]
    with pytest.raises(InputError, match=r"must end in \.csv, \.pt2 or \.onnx"):
        load_policy("run").export("policy.pkl")


class Doubles(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(3, 8), nn.GELU(), nn.Linear(8, 3))
        self.double()


@pytest.mark.iterations(2)
def test_exports_name_their_columns_refuse_bad_input_and_hold_no_paths():
    import onnxruntime

    observations = Dict({"stock": Box(0, 9, (2,)), "day": Discrete(3, start=1)})
    observations.seed(0)
    seen = [observations.sample() for _ in range(20)]
    rule = lambda t, state, action: (seen[t % 20], float(action == t % 3), False)  # noqa: E731
    make = lambda: Scripted(rule, observations, Discrete(3), seen[0], lambda _: [1, 1, 1])  # noqa: E731
    train(make, policy=Doubles(), steps=600, run_dir="run")
    for name in ("policy.pt2", "policy.onnx"):
        (agent := load_policy("run", Doubles())).export(name)
        assert not re.search(rb"\.py\b", Path(name).read_bytes())

    extra, session = {"columns.json": ""}, onnxruntime.InferenceSession("policy.onnx")
    program = torch.export.load("policy.pt2", extra_files=extra).module()
    columns = json.loads(session.get_modelmeta().custom_metadata_map["observation_columns"])
    assert columns == ["day", "stock[0]", "stock[1]"]
    assert columns == json.loads(extra["columns.json"])["observation_columns"]

    batch, masks = np.array([leaves(observations, x) for x in seen], "f"), np.ones((20, 3), bool)
    expected = [agent.act(x, mask=masks[0]) for x in seen]
    for play in (
        lambda x, mask: program(torch.tensor(x), torch.tensor(mask)),
        lambda x, mask: session.run(None, {"observations": x, "action_mask": mask})[0],
    ):
        assert play(batch, masks).tolist() == expected
        for given in ((batch * [1, np.nan, 1], masks), (batch + np.inf, masks), (batch, ~masks)):
            with pytest.raises(Exception, match="not finite or is no state"):
                play(given[0].astype("f"), given[1])


@pytest.mark.iterations(2)
def test_a_state_out_of_range_is_not_answered_as_another(nbwpg):
    train("B2", steps=500, run_dir="run")
    assert "observation columns, in order: state" in nbwpg("export", "run", "--out", "p.pt2").out
    program = torch.export.load("p.pt2").module()
    assert len(program(torch.tensor([0.0, 3.0]))) == 2
    for state in (-1.0, 9.0, 1.5, np.nan):
        with pytest.raises(RuntimeError, match="is no state"):
            program(torch.tensor([0.0, state]))
