"""From a table of observations to a table of actions, and what is said of strange ones."""

import csv
import warnings
from pathlib import Path

import gymnasium
import numpy as np
import openpyxl
import pytest
from gymnasium.spaces import Box, Discrete, MultiBinary
from support import Scripted

from nbwpg_torch import load_policy, train

pytestmark = [
    pytest.mark.iterations(8),
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


class Stands(gymnasium.Env):
    """Opening a stand pays its margin. The last one's is always negative."""

    observation_space, action_space = Box(-9, 9, (4, 2)), MultiBinary(4)
    observation_names, action_names = ("margin", "size"), ("open",)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.look(), {}

    def step(self, opened):
        pay = opened * self.margin
        return self.look(), pay.sum(), False, False, {"row_rewards": pay}

    def look(self):
        self.margin = self.np_random.random(4) + np.array([1, 1, 1, -3])
        return np.float32([self.margin, self.np_random.random(4)]).T


def always(rows):
    return np.ones(len(rows), int)


def acted(nbwpg, text, name="today.csv"):
    if text:
        Path(name).write_text(text, "utf-8")
    Path("out.csv").unlink(missing_ok=True)
    said = nbwpg("act", "run", name, "--out", "out.csv")
    lines = [] if said.status else Path("out.csv").read_text("utf-8-sig").splitlines()
    return said, list(csv.DictReader(lines))


def test_rows_get_their_actions_and_keep_their_other_columns(nbwpg):
    summary = train(Stands, policy="rows", steps=6000, baseline=always, run_dir="run").summary
    assert summary["activity"] == [1, 1, 1, 0]
    assert any(
        "never served 1 of the 4 rows in its measurement: 3," in x for x in summary["warnings"]
    )
    nbwpg("report", "run")
    assert "100% \u2192 never" in Path("run/report.html").read_text("utf-8")

    said, lines = acted(
        nbwpg, "Monday\n\nCode;Size;Margin (EUR)\n007;0,5;1,5\n=A1;0,5;-2,5\nx;80;1,2\n"
    )
    assert [(x["Code"], x["open"]) for x in lines[:2]] == [("'007", "1"), ("'=A1", "0")]
    assert [bool(x["beyond_training"]) for x in lines] == [False, False, True]
    assert "Line 6: size is 80, and training saw" in said.err

    (book := openpyxl.Workbook()).active.append(["item", "margin", "size"])
    book.active.append([12, -2.5, 0.5])
    book.save("today.xlsx")
    assert [(x["item"], x["open"]) for x in acted(nbwpg, None, "today.xlsx")[1]] == [("12", "0")]

    nbwpg("export", "run", "--out", "policy.csv")
    assert Path("policy.csv").read_text().startswith("situation,row,margin,size,open\n1,0,")
    said, lines = acted(nbwpg, None, "policy.csv")
    assert 1000 < len(lines) <= 10_000
    assert all(x["open"] == x["open (given)"] and not x["beyond_training"] for x in lines)

    act, usual = load_policy("run").act, np.float32([[1.5, 0.5]] * 3)
    with pytest.warns(UserWarning, match="in row 1 is beyond what training saw: margin is 40"):
        act(np.float32([[1.5, 0.5], [40, 0.5], [1.5, 0.5]]))
    with warnings.catch_warnings(action="error"):
        load_policy("run").act(usual)


def test_each_line_gets_what_act_gives_it(nbwpg):
    result = train("lost-sales", steps=6000, run_dir="run")
    first, second = load_policy("run").interface.labels.inputs
    said, lines = acted(nbwpg, f"{second},{first}\n5,3\n0,0\n")
    (order,) = load_policy("run").interface.labels.outputs
    assert [int(x[order]) for x in lines] == [result.act([3, 5]), result.act([0, 0])]
    for text, words in (
        (f"{first},{second}\n3,\n", "is missing"),
        (f"{first},{second}\n1,1\n3,2.5\n", "Line 3"),
        (f"{first},{first},{second}\n3,3,2\n", "several columns"),
        (f"shop,{first},{second}\nA,3,2\nTotal,3,2\n", "Line 3: it seems to be a total"),
        (f"{first},other\n3,2\n", second),
    ):
        said, _ = acted(nbwpg, text)
        assert (said.status, words in said.err, Path("out.csv").exists()) == (2, True, False)


def test_a_table_of_named_states_gets_named_actions(nbwpg):
    rows = "new,run,worn,1,5\nnew,service,new,1,0\nworn,run,worn,1,1\nworn,service,new,1,0\n"
    Path("press.csv").write_text("state,action,next_state,probability,reward\n" + rows)
    train("press.csv", steps=3000, run_dir="run")
    _, lines = acted(nbwpg, "press,state\nA,worn\nB,new\n")
    assert [x["action"] for x in lines] == ["service", "run"]
    assert "Line 2: There is no state called 'old'" in acted(nbwpg, "state\nold\n")[0].err
    Path("out.csv").write_text("kept")
    Path("today.csv").write_text("state\nnew\n")
    assert nbwpg("act", "run", "today.csv", "--out", "out.csv").status == 2
    assert Path("out.csv").read_text() == "kept"


def test_a_table_knows_which_states_it_never_came_near():
    def make():
        return Scripted(lambda t, state, action: (t % 4, float(action), False), Discrete(50))

    act = train(make, steps=2000).act
    with warnings.catch_warnings(action="error"):
        assert act(3) == 1
    with pytest.warns(UserWarning, match="observation is 30, and training saw 0 to 3"):
        act(30)
