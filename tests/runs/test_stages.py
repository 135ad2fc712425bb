"""A run's stages, their ledger, and what the terminal shows of them."""

import re
from functools import partial

import pytest
from gymnasium.spaces import Box
from written import Waste

from nbwpg_torch import train
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.runs import course
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Run
from nbwpg_torch.runs.sources import rules_of

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.iterations(10),
    pytest.mark.usefixtures("no_pictures"),
]


def counted(calls):
    class Counted(Waste):
        def reset(self, **options):
            calls.append("reset")
            return super().reset(**options)

        def step(self, action):
            calls.append("step")
            return super().step(action)

    return partial(Counted, 60, 140)


def ninety(_):
    return Box(90, 90, (1,)).low


def test_making_a_run_simulates_nothing():
    calls, config = [], Config(steps=2_000, start_from="python")
    problem = open_problem(config, counted(calls))
    run = Run(problem, config, rules_of(config, problem, {"start_from": ninety}))
    assert not calls
    course.begin(run)
    run.close()
    assert calls.count("step") == run.ledger.taken > 0


def test_the_ledger_counts_every_step_of_every_stage():
    calls = []
    summary = train(counted(calls), steps=40_000, start_from=ninety, limits=["waste<=2"]).summary
    order = "probe", "preview", "clone", "learn", "meet_limits", "choose", "survey", "measure"
    assert tuple(summary["stages"]) == order
    assert sum(summary["stages"].values()) == summary["env_steps"] <= 40_000
    assert calls.count("step") == summary["env_steps"] > 39_900


def test_the_progress_covers_the_whole_run_and_names_its_stages(nbwpg):
    flags = "--steps", 20_000, "--critic", "network", "--limit", "lost<=0.5"
    said = nbwpg("train", "--env", "lost-sales", *flags).err
    lines = re.findall(r"lost-sales: ([a-z ]+?) +(\d+)% ([\d,]+) steps", said)
    assert list(dict.fromkeys(line[0] for line in lines))[:2] == ["learn", "meet limits"]
    for _, percent, steps in lines:
        assert int(percent) == pytest.approx(int(steps.replace(",", "")) / 200, abs=1.1)
    assert [stage for stage, percent, _ in lines if percent == "100"] == ["done"]
