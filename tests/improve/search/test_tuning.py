"""Tuning rules, on problems whose best values are known by hand."""

import json
import os
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from support import curves, summary
from written import Stalls, Written

from nbwpg_torch import InputError, compare, from_simulation, load_policy, train, tune

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
]
RULES = """
import numpy as np

def bake(seen, loaves=10.0, unused=1):
    return np.float32([loaves])
"""


class Stall(Written):
    """Demand is uniform up to 100. A loaf costs 1 and sells for 4, so it is best to bake 75."""

    observation_space, action_space = Box(0, 1, (1,)), Box(0, 200, (1,))
    lost = asked = 0.0

    def __init__(self, length=None):
        self.length = length

    def observe(self):
        return self.np_random.random(1, "float32")

    def pay(self, loaves):
        self.asked = 100 * self.np_random.random()
        self.lost = max(self.asked - loaves[0], 0)
        return 4 * (self.asked - self.lost) - float(loaves[0])

    def info(self):
        return {"lost": self.lost, "asked": self.asked}

    def is_over(self):
        return self.time == self.length


def bake(seen, loaves=10.0, unused=1):
    return np.float32([loaves])


def bake_each(seen, loaves=10.0, extra=0.0):
    return np.float32(np.broadcast_to(loaves, 4) + extra)


def stall_model(decide, random):
    total = 0.0
    while True:
        (loaves,) = decide(np.zeros(1), total_reward=total)
        total += 4 * min(100 * random.random(), loaves) - float(loaves)


def vector(copies, mode=AutoresetMode.NEXT_STEP):
    return lambda: SyncVectorEnv([partial(Stall, 9)] * copies, autoreset_mode=mode)


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        (Stall, {}),
        (Stall, {"copies": 1}),
        (partial(Stall, 5), {}),
        (vector(3), {}),
        (vector(16, AutoresetMode.SAME_STEP), {"on_terminal": "restart"}),
        (from_simulation(stall_model, Stall.observation_space, Stall.action_space), {}),
    ],
)
def test_every_kind_of_environment_is_tuned(env, settings):
    result = tune(env, bake, {"loaves": (0.0, 200)}, steps=15_000, **settings)
    found = result.summary
    assert found["parameters"]["loaves"] == pytest.approx(75, abs=6)
    assert result.act(np.zeros(1)) == np.float32(found["parameters"]["loaves"])
    assert (found["returned"], found["baseline"]["verdict"]) == ("tuned", "better")
    assert 14_000 < found["env_steps"] <= 15_000


def test_the_figures_are_true_and_every_step_is_counted():
    class Counted(Stall):
        steps = 0

        def pay(self, loaves):
            Counted.steps += 1
            return super().pay(loaves)

    found = tune(Counted, bake, {"loaves": (0, 200)}, steps=20_000).summary
    loaves = found["parameters"]["loaves"]
    assert isinstance(loaves, int) and 0 <= found["env_steps"] - Counted.steps < 8
    low, high = found["candidates"]["tuned"]["difference"]["interval"]["gain"]
    assert low < 3 * loaves - loaves**2 / 50 - 28 < high


def test_good_values_are_kept_and_an_idle_keyword_and_an_edge_are_named():
    found = tune(Stall, partial(bake, loaves=75.0), {"loaves": (0.0, 200)}, steps=10_000).summary
    assert (found["returned"], found["parameters"]) == ("rule", {"loaves": 75.0})
    assert found["baseline"]["difference"]["interval"]["gain"] == [0, 0]
    assert not found["warnings"]
    found = tune(Stall, bake, {"loaves": (0.0, 50), "unused": (0, 9)}, steps=10_000).summary
    edge, idle = found["warnings"]
    assert "loaves at the edge" in edge and "beyond 50" in edge
    assert "unused makes no difference" in idle


def test_a_limit_is_kept_with_little_to_spare():
    """The share that is lost is (1 - loaves / 100) squared, so it takes 90 loaves."""
    found = tune(Stall, bake, {"loaves": (0.0, 200)}, steps=40_000, limit="lost/asked<=1%").summary
    assert 89.8 < found["parameters"]["loaves"] < 92


@pytest.mark.parametrize(
    ("limit", "shares"), [(None, 0.75), ("each:lost/asked<=1%", 0.9), ("lost/asked<=1%", 0.9)]
)
def test_each_row_gets_its_own_value(limit, shares):
    result = tune(Stalls, bake_each, {"each:loaves": (0.0, 200)}, steps=40_000, limit=limit)
    loaves = np.array(result.summary["parameters"]["loaves"])
    assert loaves / Stalls.SIZES == pytest.approx(shares, abs=0.07)
    rewards = result.summary["measures"]["row_rewards"]
    truth, (low, high) = (
        3 * loaves - 2 * loaves**2 / Stalls.SIZES,
        np.transpose(rewards["interval"]),
    )
    assert ((low < truth) & (truth < high)).sum() >= 3
    assert (high - low < 0.3 * truth).all()


def test_rows_without_rewards_are_tuned_together(capsys):
    found = tune(partial(Stalls, 0), bake_each, {"each:loaves": (0.0, 200)}, steps=30_000).summary
    assert found["parameters"]["loaves"] / Stalls.SIZES == pytest.approx(0.75, abs=0.15)
    assert "must be tuned together" in capsys.readouterr().err


def test_rows_that_harm_each_other_are_not_left_to_serve_themselves():
    """Each row bears a quarter of the crowding that it causes. The best is 10% of each size."""
    found = tune(partial(Stalls, 1, 2.6), bake_each, {"each:loaves": (0.0, 200)}, steps=30_000)
    loaves = np.array(found.summary["parameters"]["loaves"])
    assert (0.4 * loaves - 2 * loaves**2 / Stalls.SIZES).sum() > 3  # of 6.4. Selfish rows lose 146.


def test_measures_that_are_arrays_are_lists_and_the_worst_row_decides():
    limits = ["each:lost/asked<=10%", "lost/asked<=20%"]
    (found,) = compare(
        Stalls, {"": partial(bake_each, loaves=70)}, steps=4_000, limits=limits
    ).values()
    lost, (each, total) = found["measures"]["lost"], found["limits"].values()
    assert lost["estimate"] == pytest.approx([0, 0, 4.5, 21.33], rel=0.15)
    assert lost["total"]["estimate"] == pytest.approx(sum(lost["estimate"]), rel=0.02)
    assert each["estimate"] == pytest.approx([0, 0, 0.09, 0.284], rel=0.15)
    assert (each["verdict"], each["worst_row"], total["verdict"]) == ("missed", 3, "met")


@pytest.mark.parametrize(
    ("env", "ranges", "settings", "message"),
    [
        (Stall, {"rolls": (0, 9)}, {}, "no keyword 'rolls'. Its keywords are loaves, unused"),
        (Stall, {"loaves": (9, 0)}, {}, "must rise.*Its keywords are loaves, unused"),
        (Stall, {"loaves": "1-9"}, {}, "Cannot read the range.*Its keywords are"),
        (Stall, {"loaves": (0, np.inf)}, {}, "two finite numbers"),
        (Stall, {}, {}, "Name the keywords"),
        (Stall, {"loaves": (0, 999)}, {}, r"with loaves=\d+, returned"),
        (Stall, {"each:loaves": (0, 9)}, {}, "needs rows"),
        (Stall, {"loaves": (0, 9)}, {"limit": "each:lost<=1"}, "must be an array"),
        (Stall, {"loaves": (0, 9)}, {"steps": 100}, "needs --steps"),
        (Stall, {"loaves": (0, 9)}, {"width": 8}, "learns no policy"),
        (partial(Stalls, -1), {"each:loaves": (0, 9)}, {}, "adds up to .* They must agree"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_stored(env, ranges, settings, message):
    with pytest.raises(InputError, match=message):
        tune(env, bake, ranges, **{"steps": 5_000, "run_dir": "run"} | settings)
    assert not Path("run").exists()


def test_a_stopped_search_resumes_to_the_same_result_and_can_go_further():
    class Stopping(Stall):
        steps = 0

        def pay(self, loaves):
            Stopping.steps += 1
            if Stopping.steps == 3_000:
                os.kill(os.getpid(), signal.SIGINT)
            return super().pay(loaves)

    ranges = {"loaves": (0.0, 200)}
    with pytest.raises(KeyboardInterrupt):
        tune(Stopping, bake, ranges, steps=10_000, run_dir="run")
    assert load_policy("run", rule=bake).act(np.zeros(1)) > 40
    resumed, whole = tune(Stall, bake, resume="run"), tune(Stall, bake, ranges, steps=10_000)
    for key in ("parameters", "estimate", "stages"):
        assert resumed.summary[key] == whole.summary[key]
    further = tune(Stall, bake, resume="run", steps=30_000).summary
    assert further["stages"]["tune"] > 20_000
    assert further["parameters"]["loaves"] == pytest.approx(75, abs=4)
    steps = [step for step, _ in curves("run")["parameters/loaves"]]
    assert steps == sorted(set(steps)) and steps[-1] > 20_000


def test_workers_change_nothing_in_the_search():
    alone, shared = (
        tune("lost-sales", "base-stock", {"level": (5, 40)}, steps=8_000, workers=workers).summary
        for workers in (None, 2)
    )
    assert alone["parameters"] == shared["parameters"]
    assert alone["parameters"]["level"] in (15, 16, 17)


def test_a_returned_rule_is_a_policy_like_any_other(nbwpg):
    Path("rules.py").write_text(RULES)
    env = "--env", f"{__file__}:Stall"
    said = nbwpg(
        "tune",
        "rules.py:bake",
        *env,
        "--range",
        "loaves=0:200",
        "--steps",
        8_000,
        "--run-dir",
        "run",
    )
    loaves = summary("run")["parameters"]["loaves"]
    assert f"loaves={loaves}" in said.out and "loaves gets whole numbers" in said.err
    assert load_policy("run").act(np.zeros(1)) == loaves
    named = f"rules.py:bake:loaves={loaves}"
    report = json.loads(nbwpg("compare", "run", named, *env, "--steps", 500, "--json").out)
    assert report["run"]["gain"] == report[named]["gain"]
    assert json.loads(nbwpg("evaluate", "run", "--episodes", 2, "--json").out)["gain"] > 100
    assert nbwpg("report", "run").status == 0
    page = Path("run/report.html").read_text()
    assert f"loaves={loaves}" in page and str(Path.cwd()) not in page
    refused = nbwpg("export", "run", "--out", "policy.onnx")
    assert refused.status == 2 and "is Python code, so it cannot be exported" in refused.err


def test_a_baseline_and_another_start_are_told_apart(nbwpg):
    Path("rules.py").write_text(RULES)
    flags = "--range", "loaves=0:200", "--baseline", "rules.py:bake:loaves=40", "--steps", 6_000
    out = nbwpg("tune", "rules.py:bake", "--env", f"{__file__}:Stall", *flags).out
    *_, first, _, last = out.splitlines()
    assert "more than the starting rule" in first and "than your rule" in last


def test_code_inside_a_run_needs_consent_and_a_lambda_must_be_passed_again():
    Path("run").mkdir()
    Path("run/rules.py").write_text(RULES)
    tune(Stall, "run/rules.py:bake", {"loaves": (0, 200)}, steps=4_000, run_dir="run")
    with pytest.raises(InputError, match="--trust-code"):
        load_policy("run")
    assert load_policy("run", trust_code=True).act(np.zeros(1)) > 50

    result = tune(
        Stall, lambda seen, n: np.float32([n]), {"n": (0, 200)}, steps=4_000, run_dir="other"
    )
    assert result.summary["baseline"] is None
    with pytest.raises(InputError, match="rule=your_rule"):
        load_policy("other")
    assert load_policy("other", rule=lambda seen, n: n).act(0) == result.summary["parameters"]["n"]


def test_a_rule_on_few_states_is_stored_as_a_table_with_exact_values():
    def admit(state, most=1):
        return "admit" if state // 2 < most else "reject"

    found = tune("queue", admit, {"most": (0, 9)}, steps=60_000, run_dir="run").summary
    assert found["exact_act"]["gain"] == pytest.approx(30)
    load_policy("run").export("rule.csv")
    assert Path("rule.csv").read_text().count("admit") == 2 * found["parameters"]["most"]


class Forecast(Stall):
    """The observation tells the demand, which a fixed number of loaves cannot use."""

    def observe(self):
        self.seen = super().observe()
        return self.seen

    def pay(self, loaves):
        return 4 * min(100 * float(self.seen[0]), float(loaves[0])) - float(loaves[0])


@pytest.mark.iterations(25)
@pytest.mark.parametrize(
    ("env", "loaves", "returned"),
    [(Forecast, 10, "learned"), (Stall, 10, "tuned"), (Stall, 75, "rule")],
)
def test_a_run_returns_the_simplest_winner(env, loaves, returned):
    rule = partial(bake, loaves=loaves)
    result = train(env, start_from=rule, ranges={"loaves": (0, 200)}, steps=30_000)
    found, candidates = result.summary, result.summary["candidates"]
    assert (
        found["returned"] == returned and found["estimate"]["gain"] == candidates[returned]["gain"]
    )
    assert candidates["learned"]["against"] == ("tuned" if loaves == 10 else "rule")
    assert (result.act(np.float32([0.1])) == result.act(np.float32([0.9]))) == (env is Stall)


class Coin(Written):
    observation_space, action_space = Discrete(1), Discrete(3)

    def pay(self, action):
        return self.np_random.normal((0, 1, 1)[action])


@pytest.mark.iterations(25)
@pytest.mark.parametrize(("action", "returned"), [(0, "learned"), (1, "rule"), (2, "rule")])
def test_a_table_leaves_the_rule_only_for_a_clear_lead(action, returned):
    result = train(Coin, start_from=lambda _: action, steps=5_000)
    assert result.summary["returned"] == returned
    assert (result.act(0) == action) == (returned == "rule")
