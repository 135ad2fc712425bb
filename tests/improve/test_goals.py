"""Baselines, starts, measures and limits, on problems whose answers are known by hand."""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from support import begun, curves, summary
from written import Bakery, Store, Tank, Written

from nbwpg_torch import InputError, compare, load_policy, train
from nbwpg_torch.envs.limits import parse_limit
from nbwpg_torch.runs.config import Config

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.iterations(40),
    pytest.mark.usefixtures("no_pictures"),
]


class Press(Written):
    """Speeds 0 to 3 pay 0, 3, 5 and 6. A tenth of the speed is the chance of scrap."""

    observation_space, action_space = Discrete(1), Discrete(4)
    scrap = made = 0

    def __init__(self, length=None):
        self.length = length

    def pay(self, speed):
        self.scrap, self.made = self.np_random.random() < speed / 10, 2
        return (0, 3, 5, 6)[speed]

    def info(self):
        return {"scrap": self.scrap, "made": self.made, "hours": 0.5, "note": "fine"}

    def is_over(self):
        return self.time == self.length


def vectors(mode):
    return lambda: SyncVectorEnv([lambda: TimeLimit(Press(), 7)] * 2, autoreset_mode=mode)


@pytest.mark.parametrize(
    ("env", "settings", "scrap"),
    [
        (Press, {}, 0.3),
        (Press, {"duration_key": "hours"}, 0.6),
        (partial(Press, 5), {}, 1.5),
        *((vectors(mode), {}, 0.3) for mode in AutoresetMode),
    ],
)
def test_a_measure_is_a_rate_or_an_episode_s_total(env, settings, scrap):
    rules = {"slow": lambda _: 1, "fast": lambda _: 3}
    report = compare(env, rules, steps=2_000, limits=["scrap/made<=10%"], **settings)
    slow, fast = report.values()
    for found, truth in (
        (fast["measures"]["scrap"], scrap),
        (fast["measures"]["scrap/made"], 0.15),
        (fast["difference"]["measures"]["scrap"], scrap * 2 / 3),
    ):
        low, high = found["interval"]
        assert 0.7 * truth < low < truth < high < 1.3 * truth
    assert [x["limits"]["scrap/made<=10%"]["verdict"] for x in (slow, fast)] == ["met", "missed"]


@pytest.mark.parametrize(
    ("limits", "speed", "prices"),
    [
        # The best mixture lies between speeds 1 and 2, where a unit of scrap buys 20.
        (["scrap<=0.15"], 1, [20]),
        (["scrap/made<=0.125", "made>=1"], 2, [20, 0]),
        (["scrap<=0.5"], 3, [0]),
    ],
)
def test_a_table_keeps_its_limits_and_finds_their_prices(limits, speed, prices):
    learned = []
    for seed in range(3):
        result = train(Press, steps=12_000, limits=limits, seed=seed)
        assert result.act(0) == speed
        found = result.summary["limits"].values()
        assert [limit["verdict"] for limit in found] == ["met"] * len(limits)
        learned.append([np.inf if x["price"] is None else x["price"] for x in found])
    assert np.median(learned, 0) == pytest.approx(prices, rel=0.3)


def test_a_limit_that_is_out_of_reach_is_named():
    found = train(Press, steps=3_000, limit="made>=3").summary
    assert (found["limits"]["made>=3"]["met"], found["limits"]["made>=3"]["price"]) == (False, None)
    assert "No policy that this run tried can meet the limit made>=3" in found["warnings"][-1]


@pytest.mark.parametrize(
    "text", ["lost", "lost==1", "lost<=x", "<=1", "a/<=1", "a/b/c<=1", "lost<=1e999", "1<x<2"]
)
def test_a_malformed_limit_is_refused(text):
    with pytest.raises(InputError, match="Cannot read the limit"):
        parse_limit(text)


def test_a_limit_is_only_ever_read_as_names_and_a_number():
    assert parse_limit(" on time / all ≥ 95% ")[1:5] == ("on time", "all", -1, 0.95)
    assert parse_limit("stats/lost<1", ["stats/lost"])[1:5] == ("stats/lost", None, 1, 1)
    with pytest.raises(InputError, match=r"no measure.*\['scrap', 'made', 'hours', 'note'\]"):
        train(Press, steps=100, limits=["open('made', 'w')<=1"])
    assert not Path("made").exists()
    with pytest.raises(InputError, match="'fine', not one finite number"):
        train(Press, steps=100, measures=["note"])
    with pytest.raises(InputError, match="B1 is a table"):
        train("B1", measures=["lost"])


class Dials(Written):
    observation_space = Box(0, 1, (2,))

    def __init__(self, actions):
        self.action_space = actions

    def observe(self):
        return self.np_random.random(2, "float32")

    def pay(self, action):
        return 0.0


def first_policy(env, rule, **settings):
    config = Config(start_from="python", steps=20_000, **settings)
    (run := begun(config, env, {"start_from": rule})).close()
    return run.learner


def test_a_start_copies_choices_and_amounts():
    def rule(seen):
        return {"flags": (seen > 0.5).astype("int8"), "size": 10 * seen[:1]}

    learner = first_policy(partial(Dials, Dict(flags=MultiBinary(2), size=Box(0, 10, (1,)))), rule)
    seen = np.random.default_rng(0).random((200, 2))
    outputs = learner.actor.acting(learner.theta[0])(seen)
    assert np.mean((outputs[:, [1, 3]] > outputs[:, [0, 2]]) == (seen > 0.5)) > 0.95
    assert abs(5 + 5 * outputs[:, 4] - 10 * seen[:, 0]).mean() < 0.2


@pytest.mark.parametrize("policy", ["softmax", "mlp"])
def test_a_start_copies_a_rule_that_reads_masks(policy):
    learner = first_policy(Tank, lambda _, info: int(not info["action_mask"][0]), policy=policy)
    assert learner.parameters.logits[0].argmax(-1).tolist() == [0, 0, 1]


def test_a_start_that_training_cannot_beat_is_kept_and_compared():
    result = train(partial(Bakery, 0, 200), steps=12_000, start_from=lambda _: np.float32([104]))
    assert float(result.act(np.zeros(1))[0]) == pytest.approx(104, abs=1)
    baseline = result.summary["baseline"]
    assert baseline["interval"]["gain"][0] < 276 < baseline["interval"]["gain"][1]
    assert abs(baseline["difference"]["gain"]) < 0.3
    assert result.summary["env_steps"] <= 12_000


def test_a_run_ends_with_its_saving_and_draws_the_rule(nbwpg):
    Path("rules.py").write_text("def never(state):\n    return 0\n")
    out = nbwpg(
        "train",
        "--env",
        "B1",
        "--baseline",
        "rules.py:never",
        "--steps",
        40_000,
        "--run-dir",
        "run",
    ).out
    assert out.splitlines()[-1].startswith("The policy earns")
    baseline = summary("run")["baseline"]
    low, high = baseline["difference"]["interval"]["gain"]
    assert baseline["verdict"] == "better" and low < 4 - 2 / 3 < high
    line = [level for _, level in curves("run")["gain/baseline"]]
    assert len(line) > 2 and line == pytest.approx([2 / 3] * len(line), abs=0.1)
    assert nbwpg("report", "run").status == 0
    assert "more than your rule" in Path("run/report.html").read_text()


def test_a_rule_that_wins_is_said_to():
    found = train("B1", steps=2_000, objective="bias", baseline=lambda _: 1).summary
    assert found["baseline"]["verdict"] == "worse"
    assert "Your rule beats this policy" in found["warnings"][-1]


def test_a_run_starts_a_problem_of_another_size_and_its_table_is_a_rule():
    small = train(partial(Store, 3, Discrete(4)), steps=4_000, run_dir="small")
    learner = first_policy(partial(Store, 4), "small")
    assert learner.parameters.logits[0, :2].argmax(-1).tolist() == [small.act(0), small.act(1)]
    load_policy("small").export("rule.csv")
    Path("saved.csv").write_text(
        "Orders\n\n" + Path("rule.csv").read_text().replace(",", ";").title()
    )
    rules = {"run": "small", "table": "rule.csv", "saved": "saved.csv"}
    report = compare(partial(Store, 3, Discrete(4)), rules, steps=500)
    assert report["table"] == report["saved"]
    own = dict.fromkeys(("difference", "verdict", "steps_to_decide"))
    assert report["run"] | own == report["table"] | own
    Path("broken.csv").write_text("state,action\n0,#DIV/0!\n")
    with pytest.raises(InputError, match=r"broken.csv: Line 2: .* is not a finite number"):
        compare(partial(Store, 3), {"broken": "broken.csv"}, steps=100)
    Path("short.csv").write_text("state,action\n0,3\n")
    with pytest.raises(InputError, match=r"observation \d.*no row for that state"):
        compare(partial(Store, 3), {"short": "short.csv"}, steps=100)


def test_resuming_keeps_the_goals_and_runs_no_code_from_inside_the_run(nbwpg):
    Path("project").mkdir()
    Path("project/rules.py").write_text("def slow(state):\n    return 1\n")
    env = f"{__file__}:Press"
    goals = "--start-from", "project/rules.py:slow", "--limit", "scrap<=0.25", "--limit", "made>=1"
    assert (
        nbwpg("train", "--env", env, *goals, "--steps", 3_000, "--run-dir", "project/run").status
        == 0
    )
    shutil.move("project", "moved")
    assert nbwpg("train", "--resume", "moved/run", "--steps", 6_000).status == 0
    found = summary("moved/run")
    assert list(found["limits"]) == ["scrap<=0.25", "made>=1"]
    assert found["baseline"]["difference"]["gain"] == pytest.approx(2)
    assert "--limit was" in nbwpg("train", "--resume", "moved/run", "--limit", "scrap<=1").err

    record = json.loads(Path("moved/run/config.json").read_text())
    record["config"]["start_from"] = "inside.py:slow"
    Path("moved/run/config.json").write_text(json.dumps(record))
    Path("moved/run/inside.py").write_text("open('ran', 'w')")
    assert "--trust-code" in nbwpg("train", "--resume", "moved/run").err
    assert not Path("ran").exists()


class Lines(Press):
    """Two lines come up at random. Speed pays a little more on the second, which comes up more."""

    observation_space, action_space = Discrete(2), Discrete(2)

    def pay(self, fast):
        reward, self.scrap = fast * (1 + 0.1 * self.level), fast
        self.level = int(self.np_random.random() < 0.7)
        return reward


@pytest.mark.parametrize("policy", ["softmax", "mlp"])
def test_a_table_finds_a_policy_that_is_best_at_no_price(policy):
    """Any price that stops the better line stops the worse one too, but only that one fits."""
    act = train(Lines, steps=6_000, limits=["scrap<=0.5"], policy=policy).act
    assert [act(0), act(1)] == [1, 0]
