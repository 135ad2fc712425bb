"""What a whole run says of its figures: in the summary, the terminal and the report."""

import json
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.wrappers import TimeLimit
from support import Scripted, summary
from torch import nn
from written import Jobs, Written

from benchmarks.known import Simulated
from nbwpg_torch import MDP, train
from nbwpg_torch.runs.results.progress import late_rise

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
]


def says(report, words):
    return any(words in warning for warning in report["warnings"])


class Lottery(Written):
    """No action matters. Each episode wins 1 with chance 0.8."""

    observation_space, action_space = Discrete(60), Discrete(20)

    def observe(self):
        return int(self.np_random.integers(60))

    def pay(self, action):
        self.level = self.np_random.random() < 0.2
        return float(self.level and self.np_random.random() < 0.8)

    def is_over(self):
        return self.level


@pytest.mark.iterations(20)
def test_a_policy_is_not_scored_on_the_luck_that_chose_it(nbwpg):
    result = nbwpg("train", "--env", f"{__file__}:Lottery", "--steps", 40_000, "--run-dir", "run")
    report = summary("run")
    assert report["interval"]["bias"][0] < 0.8 < report["interval"]["bias"][1] < 0.87
    assert (report["settled"], report["unit"], report["env_steps"]) == (True, "episode", 40_000)
    assert says(report, "no better than where it began")
    assert "total reward for each episode" in result.out
    assert "gain for each" not in result.out


def slow_queue():
    steps = [
        (n, a, min(max(n + d, 0), 49), 0.5, -n) for n in range(50) for a in (0, 1) for d in (1, -1)
    ]
    return Simulated(MDP.from_outcomes(steps), limit=50)


@pytest.mark.iterations(20)
def test_an_unsettled_figure_is_shown_with_its_cause_and_no_interval(nbwpg):
    trained = nbwpg(
        "train", "--env", f"{__file__}:slow_queue", "--steps", 30_000, "--run-dir", "run"
    )
    report = summary("run")
    assert (report["settled"], report["doubt"]["cause"]) == (False, "time-limit")
    assert report["interval"]["gain"][0] < -24.5
    assert nbwpg("report", "run").status == 0
    for text in trained.out, nbwpg("evaluate", "run").out, Path("run/report.html").read_text():
        assert "not settled" in text
        assert "a time limit cuts episodes after 50 steps" in text
        assert "e+300" not in text
    assert json.loads(nbwpg("evaluate", "run", "--json").out)["settled"] is False


@pytest.mark.iterations(5)
def test_each_figure_has_its_unit(nbwpg):
    assert "gain for each step" in nbwpg("train", "--env", "B1", "--steps", 1_000).out
    assert train(partial(Jobs, False), steps=1_000, duration_key="hours").summary["unit"] == "time"


@pytest.mark.parametrize("env", ["B3", "lost-sales"])
@pytest.mark.iterations(5)
def test_a_small_extension_keeps_the_better_founded_figures(env):
    first = train(env, steps=4_000, run_dir="run").summary
    second = train(resume="run", steps=4_020).summary
    for key in ("estimate", "interval", "measurement", "settled", "warnings"):
        assert second[key] == first[key]
    third = train(resume="run", steps=8_000).summary
    # Steps that were set aside for a trial which could not be played go to the measurement.
    assert third["measurement"]["steps"] == {"B3": 800, "lost-sales": 1_200}[env]


@pytest.mark.iterations(20)
def test_resuming_a_finished_run_loses_no_warning():
    first = train("nbwpg/queue-v0", rollout_length=5, steps=10_000, run_dir="run").summary
    assert says(first, "Rollouts of 5 steps are too short")
    assert train(resume="run").summary["warnings"] == first["warnings"]


def test_a_cost_that_is_still_falling_is_told_from_noise_and_from_a_plateau():
    time, noise = np.linspace(0, 1, 100), np.random.default_rng(0).normal(0, 0.1, 100)

    def rise(levels):
        return late_rise([[x] for x in levels], SimpleNamespace(spread=1.0), totals=False)

    assert rise(-10 + 3 * time + noise) == pytest.approx(0.6 / 7.3, rel=0.2)
    assert rise(-10 + 3 * time.clip(0, 0.75) + noise) is None
    assert rise(-10 + 30 * noise) is None


def test_a_policy_that_cannot_follow_the_critic_is_said_to_have_stopped():
    """A linear policy cannot take action 1 in the middle state alone."""

    def make():
        rule = lambda t, seen, action: ([t % 3], float(action == (seen[0] == 1)), False)  # noqa: E731
        return Scripted(rule, Box(0, 2), first=[0])

    assert says(train(make, policy=nn.Linear(1, 2), steps=5_000).summary, "has stopped moving")
    assert train(make, steps=5_000).summary["warnings"] == []


def test_an_input_that_only_grows_is_named():
    space = Dict(stock=Box(0, 1), day=Box(0, np.inf))

    def make():
        rule = lambda t, _, action: ({"stock": [t % 2], "day": [t]}, action, False)  # noqa: E731
        return Scripted(rule, space, first={"stock": [0], "day": [0]})

    assert says(train(make, steps=2_000).summary, "observation['day'][0] only ever grows")


@pytest.mark.iterations(20)
def test_a_real_end_sent_as_truncation_is_noticed_and_has_a_flag():
    """Action 1 pays at once, but costs more on the last day."""

    def make():
        rule = lambda t, _, action: (t, action * (1 - 2 * (t == 5)), False)  # noqa: E731
        return TimeLimit(Scripted(rule, Discrete(6)), 5)

    report = train(make, steps=4_000).summary
    assert not report["settled"]
    assert says(report, "never left") and says(report, "--on-truncation end")
    report = train(make, steps=4_000, on_truncation="end").summary
    assert report["estimate"] == pytest.approx({"gain": 0, "bias": 4}, abs=1e-4)
    assert report["warnings"] == []
