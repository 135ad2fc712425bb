"""What would give a wrong figure is refused, by every command alike."""

import threading
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import NormalizeObservation, NormalizeReward
from written import Written

from nbwpg_torch import InputError, compare, from_arrays, train
from nbwpg_torch.envs import watchdog

pytestmark = [pytest.mark.iterations(3), pytest.mark.filterwarnings("ignore::UserWarning")]
COMMANDS = pytest.mark.parametrize(
    "command",
    [partial(train, steps=3_000), partial(compare, rules={"": "random"}, steps=3_000)],
    ids=["train", "compare"],
)


class Gauge(Written):
    observation_space, action_space = Box(0, 9, (1,)), Discrete(2)

    def observe(self):
        return self.np_random.random(1, "float32")

    def pay(self, action):
        return action + self.np_random.random()


class Rewrites(Gauge):
    def pay(self, action):
        self.action_space = Discrete(2 + (self.time % 7 == 6))
        return 0.0


class Widens(Gauge):
    def __init__(self):
        self.action_space = Box(0, 1, (1,))

    def pay(self, action):
        self.action_space.high += 1
        return 0.0


class Centred(gymnasium.ObservationWrapper):
    total, count = 0.0, 0

    def observation(self, observation):
        self.total, self.count = self.total + observation, self.count + 1
        return observation - self.total / self.count


@COMMANDS
@pytest.mark.parametrize("env", [Rewrites, Widens, lambda: SyncVectorEnv([Rewrites] * 2)])
def test_a_space_that_changes_is_named(command, env):
    with pytest.raises(InputError, match="action_space changed from"):
        command(env)


@COMMANDS
@pytest.mark.parametrize("vector", [SyncVectorEnv, AsyncVectorEnv])
@pytest.mark.parametrize("wrapper", [NormalizeObservation, Centred])
def test_running_statistics_are_found_in_any_process(command, vector, wrapper):
    with pytest.raises(InputError, match=f"{wrapper.__name__}.* rescales observations"):
        command(lambda: vector([lambda: wrapper(Gauge())] * 2))


def test_rewards_that_another_process_rescales_draw_the_warning():
    def said(make):
        found = compare(lambda: AsyncVectorEnv([make] * 2), {"": "random"}, steps=400)
        return " ".join(found[""]["warnings"])

    assert "rescales rewards" in said(lambda: NormalizeReward(Gauge()))
    assert "rescales" not in said(Gauge)


@COMMANDS
def test_costs_with_a_plus_sign_are_refused(command):
    for env in (Gauge, from_arrays([[[1]], [[1]]], [[1, 2]])):
        with pytest.raises(InputError, match="sign is never negative"):
            command(env, cost=True)


def test_a_profit_among_costs_is_no_mistake_and_gets_no_percentage(nbwpg):
    flags = "--env", f"{__file__}:Trade", "--cost", "--steps", 2_000
    said = nbwpg("compare", "random", f"{__file__}:sell", *flags)
    assert said.status == 0
    assert "less than random" in said.out
    assert "% less" not in said.out


class Trade(Gauge):
    def pay(self, action):
        return 5 * action - 3 + self.np_random.random()


def sell(_):
    return 1


@pytest.mark.parametrize("moment", ["__init__", "reset"])
def test_copies_that_wait_for_one_licence_go_on_as_one(moment, monkeypatch, capsys):
    monkeypatch.setattr(watchdog, "_LEAST_WAIT", 0.2)
    licence = threading.Lock()

    class Licensed(Gauge):
        holds = False

        def __init__(self):
            self.take("__init__")

        def reset(self, **options):
            self.take("reset")
            return super().reset(**options)

        def take(self, now):
            self.holds = self.holds or (now == moment and licence.acquire())

        def close(self):
            if self.holds:
                self.holds = licence.release()

    found = compare(Licensed, {"": sell}, steps=2_000)[""]
    assert found["gain"] == pytest.approx(1.5, abs=0.05)
    assert "block" in capsys.readouterr().err


def test_a_nan_given_to_act_is_named_in_one_line():
    act = train("items", env_kwargs={"items": 50}, policy="rows", steps=300).act
    observation = np.zeros((50, 2))
    observation[37, 1] = np.nan
    with pytest.raises(InputError, match=r"^[^\n]{,120}in row 37\.$"):
        act(observation)


@pytest.mark.parametrize("flag", [("--width", 10**6), ("--env-kwargs", f"items={10**6}")])
def test_an_absurd_size_is_refused_at_once(nbwpg, flag):
    said = nbwpg("train", "--env", "items", *flag)
    assert (said.status, "may be at most" in said.err) == (2, True)


class Published(Written):
    """Its table lists a jackpot that its mask forbids."""

    observation_space, action_space, initial_state_distrib = Discrete(1), Discrete(2), (1.0,)
    P = [[[(1.0, 0, 1.0, False)], [(1.0, 0, 9.0, False)]]]  # noqa: RUF012

    def info(self):
        return {"action_mask": [1, 0]}

    def pay(self, action):
        return 1.0


def test_solve_obeys_an_environment_s_masks(nbwpg):
    assert '"gain": 1.0' in nbwpg("solve", "--env", f"{__file__}:Published", "--json").out
