"""train, compare and evaluate share one evaluation, so they give the same warnings and verdicts."""

import json
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import NormalizeReward
from written import Written

from nbwpg_torch import compare
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.evaluation.comparison import Comparison
from nbwpg_torch.evaluation.evaluate import Budget, evaluate
from nbwpg_torch.policies.function import FunctionPolicy

pytestmark = [pytest.mark.iterations(5), pytest.mark.usefixtures("no_pictures")]


class Sound(Written):
    observation_space, action_space = Box(0, 1, (1,)), Discrete(2)
    scrap = 0.0

    def observe(self):
        return self.np_random.random(1, "float32")

    def info(self):
        return {"scrap": self.scrap}

    def pay(self, action):
        self.scrap = self.np_random.random()
        return action + self.np_random.normal()


class Unseeded(Sound):
    def pay(self, action):
        return action + np.random.default_rng().normal()


class Legal(Sound):
    def info(self):
        return {"legal_actions": [0, 1]}


class Fixed(Sound):
    def is_over(self):
        return self.time == 12


def rescaled():
    return NormalizeReward(Sound())


def zero(_):
    return 0


@pytest.mark.parametrize(
    ("env", "words"),
    [
        ("Sound", None),
        ("Unseeded", "ignores its seed"),
        ("Legal", "'legal_actions', which was not read"),
        ("Fixed", "Every episode terminated at step 12"),
        ("rescaled", "NormalizeReward rescales rewards"),
    ],
)
def test_every_command_warns_of_the_same_fault(nbwpg, env, words):
    env = f"{__file__}:{env}"
    commands = [
        ("train", "--env", env, "--steps", 3_000, "--run-dir", "run"),
        ("evaluate", "run", "--episodes", 2),
        ("compare", f"{__file__}:zero", "run", "--env", env, "--steps", 3_000),
    ]
    train, *others = (nbwpg(*command).err for command in commands)
    if words:
        assert [said.count(words) for said in (train, *others)] == [1, 1, 1]
    else:
        assert "warning" not in "".join(others)


def test_compare_warns_from_python_too():
    with pytest.warns(UserWarning, match="ignores its seed"):
        report = compare(Unseeded, {"zero": zero}, steps=2_000)
    assert "ignores its seed" in report["zero"]["warnings"][-1]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_rule_that_always_takes_as_long_shows_no_time_limit():
    path = dict.fromkeys(range(24, 35), 1) | {36: 0, 35: 2}
    report = compare("CliffWalking-v1", {"edge": path.get}, steps=20_000)["edge"]
    assert (report["bias"], report["warnings"]) == (pytest.approx(-13), [])


def test_evaluate_judges_a_run_s_limits(nbwpg):
    flags = "--steps", 1_000, "--limit", "scrap<=0.6", "--limit", "scrap<=0.4", "--run-dir", "run"
    nbwpg("train", "--env", f"{__file__}:Sound", *flags)
    limits = json.loads(nbwpg("evaluate", "run", "--episodes", 2, "--json").out)["limits"]
    assert {text: x["verdict"] for text, x in limits.items()} == {
        "scrap<=0.6": "met",
        "scrap<=0.4": "missed",
    }
    assert "The policy misses the limit scrap<=0.4" in nbwpg("evaluate", "run", "--episodes", 2).out


@pytest.mark.parametrize("steps", [30, 2_000], ids=["in doubt", "settled"])
def test_a_stored_comparison_says_all_that_it_did(steps):
    problem = open_problem(Source(), Sound).measuring(["scrap"])
    rules = {str(x): FunctionPolicy(partial(lambda x, _: x, x), problem, "") for x in (0, 1)}
    comparison = evaluate(problem, rules, Budget(steps))
    stored = json.loads(json.dumps(comparison.stored()))
    assert Comparison.restored(comparison.problem, stored).as_json() == comparison.as_json()
    assert comparison.differences["1"].verdict == ("better" if steps > 30 else "unclear")
