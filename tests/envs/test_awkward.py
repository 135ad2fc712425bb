"""Masks, endings, actions and simulators in the awkward forms that people give them."""

import json
import warnings
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete, Tuple
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from stable_baselines3.common.vec_env import DummyVecEnv
from support import ROOT, Scripted
from written import Store, Tank, Written

from nbwpg_torch import InputError, load_policy, train
from nbwpg_torch.envs.spaces.encoding import Spaces

ROUTES = {
    "plain": lambda make: make,
    "next step": lambda make: partial(SyncVectorEnv, [make] * 2),
    "same step": lambda make: partial(
        SyncVectorEnv, [make] * 2, autoreset_mode=AutoresetMode.SAME_STEP
    ),
}
by_every_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.iterations(10)]


def estimate(make, **settings):
    return train(make, **settings).summary["estimate"]


class Dispatch(Written):
    """Only the first van may go, with a load of 1 or 2. Any other van would pay more."""

    observation_space, action_space = Discrete(1), Dict(van=Discrete(3), load=Discrete(3))

    def info(self):
        return {"action_mask": {"van": np.int8([1, 0, 0]), "load": np.int8([0, 1, 1])}}

    def pay(self, action):
        return float(action["load"] + 5 * action["van"])


@by_every_route
def test_a_mask_s_parts_are_matched_by_name(route):
    assert estimate(route(Dispatch), steps=600)["gain"] == pytest.approx(2)


NESTED = Dict(a=Discrete(2), b=Dict(c=MultiDiscrete([2, 2]), d=Box(0, 1)))


@pytest.mark.parametrize(
    ("space", "info", "allowed"),
    [
        (NESTED, {"action_mask": {"b": {"c": ([1, 0], None)}, "a": [0, 1]}}, [0, 1, 1, 0, 1, 1, 1]),
        (NESTED, {"action_mask": {"b": {"c": [1, 0, 0, 1], "d": None}}}, [1, 1, 1, 0, 0, 1, 1]),
        (Dict(a=Discrete(3)), {"action_mask": {"a": [0, 1, 1]}}, [0, 1, 1]),
        (Tuple([Box(0, 1), Discrete(2)]), {"action_mask": (None, [0, 1])}, [0, 1, 1]),
        (Tuple([Box(0, 1), Discrete(2)]), {"action_mask": [0, 1]}, [0, 1, 1]),
        (Discrete(2), {"validActionMask": [0, 1]}, [0, 1]),
        (Discrete(2), {"action_mask": None, "opponent_action_mask": [0, 1]}, [1, 1]),
    ],
)
def test_a_mask_may_follow_the_space_and_leave_parts_out(space, info, allowed):
    assert Spaces(Discrete(1), space).masks.available(0, info).tolist() == allowed


def test_a_mask_with_other_names_is_never_read_in_silence():
    masks = Spaces(Discrete(1), Dispatch.action_space).masks
    with pytest.raises(InputError, match=r"a dict with the keys \['van', 'load'\]"):
        masks.available(0, {"action_mask": {"van": [1, 0, 0], "lod": [1, 1, 1]}})
    masks.available(0, {"action_mask": {"x": [1, 0, 0], "y": [1, 1, 1]}})
    assert "matched in that order" in masks.doubt
    other = type("Other", (Dispatch,), {"info": lambda _: {"legal_actions": [0, 1]}})
    with pytest.warns(UserWarning, match="'legal_actions', which was not read as an action mask"):
        train(other, steps=50)


class Turns(Written):
    """Two states take turns. Only the first is masked, and action 1 pays in the second."""

    observation_space, action_space = Discrete(2), Discrete(2)

    def __init__(self, otherwise):
        self.otherwise = otherwise

    def info(self):
        return self.otherwise if self.level else {"action_mask": np.int8([1, 0])}

    def pay(self, action):
        assert self.level or not action
        self.level = 1 - self.level
        return float(action)


@by_every_route
@pytest.mark.parametrize("otherwise", [{}, {"action_mask": None}], ids=str)
def test_a_mask_holds_only_for_the_step_that_sent_it(route, otherwise):
    assert estimate(route(partial(Turns, otherwise)), steps=600)["gain"] == pytest.approx(0.5)


def test_act_warns_once_if_it_gets_no_mask():
    act = train(partial(Tank, "method", True), steps=300).act
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        act([0.0], {"action_mask": [1, 0, 1]})
        assert not caught
        act([0.0]), act([0.0], {})
    assert ["may return a forbidden action" in str(each.message) for each in caught] == [True]


@pytest.mark.parametrize("critic", ["table", "network"])
@pytest.mark.parametrize("form", [lambda end: end and np.array([end]), lambda end: [end], int])
def test_terminated_may_be_an_array_of_one_flag(critic, form):
    def make():
        rule = lambda t, state, action: (state + action, -1.0, form(bool(state + action == 4)))  # noqa: E731
        return Scripted(rule, Discrete(5))

    assert estimate(make, steps=1_000, critic=critic)["bias"] == pytest.approx(-4, abs=1e-3)
    with pytest.raises(InputError, match="Each must be one bool"):
        train(lambda: Scripted(lambda *_: (0, 0, np.ones(2, bool))), steps=50, critic=critic)


class Licensed(Store):
    running = 0

    def __init__(self, licences=1):
        if Licensed.running == licences:
            raise RuntimeError("no licence is free")
        Licensed.running += 1
        super().__init__(3)

    def close(self):
        Licensed.running -= 1


@pytest.mark.parametrize(
    ("make", "settings", "copies"),
    [
        (Licensed, {}, 1),
        (Licensed, {"critic": "network", "copies": 1}, 1),
        (lambda: Licensed(), {"critic": "network"}, 1),
        (partial(Licensed, 3), {"critic": "network"}, 3),
    ],
)
def test_a_simulator_may_allow_only_so_many_instances(make, settings, copies):
    with pytest.raises(InputError, match="is a file"):  # a refusal gives the licence back too
        train(make, run_dir=ROOT / "README.md", **settings)
    assert train(make, steps=300, **settings).summary["copies"] == copies
    assert Licensed.running == 0


def test_such_a_simulator_is_evaluated_too(nbwpg):
    train(f"{__file__}:Licensed", steps=300, run_dir="run")
    assert nbwpg("evaluate", "run", "--episodes", 3, "--max-steps", 5).status == 0


class Ferry(Written):
    """Choose the larger boat and load it with 7, on a deck set to -1. Each error costs."""

    observation_space = Discrete(1)
    action_space = Dict(
        load=Box(0, 10, (1,)), plan=Tuple([Discrete(3, start=1), Box(-2, 2, (), "float64")])
    )

    def info(self):
        return {"action_mask": {"plan": ([1, 1, 0], None)}}

    def pay(self, action):
        boat, deck = action["plan"]
        assert boat < 3
        return boat - abs(action["load"][0] - 7) / 5 - abs(deck + 1) / 2


@pytest.mark.iterations(25)
def test_choices_and_amounts_mix_and_come_back_in_the_space_s_own_form():
    train(Ferry, steps=4_000, run_dir="run")
    (agent := load_policy("run")).export("policy.pt2")
    action = agent.act(0, Ferry().info())
    assert Ferry.action_space.contains(action)
    assert [*action["plan"], *action["load"]] == pytest.approx([2, -1, 7], abs=0.4)
    program = torch.export.load("policy.pt2").module()
    batch = program(torch.zeros(2), torch.tensor([[1, 1, 0], [1, 0, 0]]))
    assert batch["plan"][0].tolist() == [2, 1]
    assert batch["plan"][1].tolist() == pytest.approx([action["plan"][1].item()] * 2, abs=1e-6)
    torch.testing.assert_close(batch["load"], torch.tensor(action["load"]).expand(2, 1))


def test_a_table_of_mixed_actions_names_their_parts():
    space = Dict(buy=Discrete(2), amount=Box(0, 6))
    act = train(
        lambda: Scripted(lambda *_: (0, 0, False), actions=space), steps=50, run_dir="run"
    ).act
    load_policy("run").export("policy.csv")
    action = {"buy": int(act(0)["buy"]), "amount": tuple(act(0)["amount"].tolist())}
    assert str(action) in Path("policy.csv").read_text()


def overshooting(last, terminates):
    """It pays 1 a step, and its third observation is `last`."""
    env = Scripted(lambda t, *_: (t if t < 3 else last, 1, terminates and t == 3), Discrete(3))
    return TimeLimit(env, 3)


@by_every_route
@pytest.mark.parametrize("critic", ["table", "network"])
def test_a_last_observation_matters_only_if_the_task_goes_on(route, critic):
    settings = {"steps": 300, "critic": critic}
    make = route(partial(overshooting, 3, True))
    assert estimate(make, **settings)["bias"] == pytest.approx(3, abs=1e-3)
    with pytest.raises(InputError, match=r"time limit cut short.*Widen the observation space"):
        train(route(partial(overshooting, 3, False)), **settings)
    with pytest.raises(InputError, match="Widen the observation space"):
        train(make, on_terminal="truncate", **settings)


def test_a_stable_baselines_vec_env_is_learned_with_its_masks():
    lent = DummyVecEnv([lambda: TimeLimit(Tank(), 20)] * 2)
    lent.close = lambda: pytest.fail("closed")
    assert estimate(lambda: lent, steps=2_000)["gain"] == pytest.approx(1, abs=0.03)


def dice(wrapped):
    """Each step ends the episode with chance 0.05."""

    class Dice(Turns):
        info, pay = Written.info, lambda *_: 1.0

        def is_over(self):
            return self.np_random.random() < 0.05

    env = SyncVectorEnv([partial(Dice, None)] * 8)
    return gymnasium.wrappers.vector.RecordEpisodeStatistics(env) if wrapped else env


@pytest.mark.parametrize("wrapped", [False, True])
def test_max_steps_cuts_every_episode_at_that_length(nbwpg, wrapped):
    train(f"{__file__}:dice", env_kwargs={"wrapped": wrapped}, steps=200, run_dir="run")
    flags = "evaluate", "run", "--episodes", 1_500, "--max-steps", 30, "--json"
    report = json.loads(nbwpg(*flags).out)
    assert report["mean_length"] == pytest.approx((1 - 0.95**30) / 0.05, abs=0.8)
    assert report["mean_return"] == report["mean_length"]
