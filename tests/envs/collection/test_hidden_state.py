"""Environments with recorded data, seasons, one engine, or statistics of their own."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import SyncVectorEnv
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TimeLimit
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from support import begun
from written import Tank, Written

from nbwpg_torch import InputError, train
from nbwpg_torch.runs.config import Config

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SALES = np.random.default_rng(0).integers(4, size=1_000)


def says(result, words):
    return any(words in warning for warning in result.summary["warnings"])


class Shelf(Written):
    """A shop whose best gain is 2.990625. `days` collects the day of each step."""

    action_space = Discrete(6)

    def __init__(self, vector=False, days=None):
        self.observation_space, self.days = Box(0, 5, (1,)) if vector else Discrete(6), days

    def observe(self):
        return np.float32([self.level]) if self.observation_space.shape else self.level

    def demand(self):
        return int(self.np_random.integers(4))

    def pay(self, order):
        if self.days is not None:
            self.days.append(self.time - 1)
        full = min(self.level + order, 5)
        self.level = max(full - self.demand(), 0)
        return 4 * (full - self.level) - order - 2 * (order > 0) - 0.3 * self.level


class Recorded(Shelf):
    def demand(self):
        return int(SALES[self.time - 1])

    def step(self, action):
        *outcome, _, info = super().step(action)
        return *outcome, self.time == len(SALES), info


class RecordedWithNoise(Recorded):
    def pay(self, order):
        return super().pay(order) + self.np_random.normal(0, 0.1)


class OneSeed(Shelf):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=42)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("kind", [Recorded, RecordedWithNoise])
def test_experience_covers_the_whole_of_a_recorded_series(kind, vector):
    days = []
    result = train(partial(kind, vector, days), steps=20_000)
    assert np.bincount(np.array(days) // 100).max() < 0.2 * len(days)
    assert says(result, "Different seeds give the same data") == (kind is Recorded)
    env, earned = Recorded(vector), 0.0
    seen, _ = env.reset()
    for _ in SALES:
        seen, reward, *_ = env.step(result.act(seen))
        earned += reward / len(SALES)
    low, high = result.summary["interval"]["gain"]
    assert earned - 0.5 < low < earned < high < earned + 0.5


@pytest.mark.iterations(20)
def test_one_seed_at_every_reset_is_played_on_and_not_again():
    days = []
    result = train(partial(OneSeed, False, days), steps=30_000)
    assert max(days) > 25_000
    assert says(result, "Different seeds give the same data")
    assert (
        result.summary["interval"]["gain"][0]
        < 2.990625
        < result.summary["interval"]["gain"][1] + 0.02
    )


@pytest.mark.parametrize("make", [Shelf, partial(Shelf, True), Tank, partial(Tank, "info", True)])
@pytest.mark.iterations(8)
def test_neither_luck_nor_its_absence_is_taken_for_a_recording(make):
    assert not says(train(make, steps=4_000), "Different seeds")


class Heating(Written):
    """The load follows a year of 1,500 hours. Meeting it exactly costs 1 on average."""

    observation_space, action_space = Box(-3, 3, (3,)), Box(-1, 3, (1,))

    def observe(self):
        angle = 2 * np.pi * self.time / 1_500
        self.level = 1 + np.cos(angle) + self.np_random.uniform(-0.2, 0.2)
        return np.float32([np.cos(angle), np.sin(angle), self.level])

    def pay(self, action):
        return -self.level - (action[0] - self.level) ** 2


@pytest.mark.iterations(20)
def test_every_season_is_learned():
    result = train(lambda: TimeLimit(Heating(), 1_500), steps=20_000)
    assert result.summary["estimate"]["gain"] == pytest.approx(-1, abs=0.05)
    assert result.summary["measurement"]["method"] == "whole-episodes"


def test_seasons_are_found_before_the_copies_are_chosen():
    """Copies for common random numbers would leave each too few steps to get through its year."""

    def copies(env):
        (run := begun(Config(steps=100_000), env)).close()
        return run.problem.traits.has_calendar, run.learner.sampler.copies

    assert copies(Heating) == (True, 4)
    assert copies(Timed) == (False, 32)


class Timed(Written):
    """Every job pays 1. The slow way takes twice as long, and shakes the observation more."""

    observation_space, action_space = Box(-np.inf, np.inf, (1,)), Discrete(2)
    hours = 1

    def observe(self):
        return np.float32([self.level])

    def info(self):
        return {"hours": self.hours}

    def pay(self, slow):
        self.level, self.hours = (
            0.8 * self.level + self.np_random.normal(0, 0.3 + 2 * slow),
            1 + slow,
        )
        return 1.0


def test_a_constant_reward_still_teaches_if_steps_take_time():
    assert train(Timed, steps=4_000, duration_key="hours").summary["estimate"]["gain"] > 0.99


class OneEngine(Shelf):
    engine = {}  # noqa: RUF012
    level = property(lambda self: self.engine["level"], lambda self, n: self.engine.update(level=n))


class GlobalSeed(Shelf):
    def reset(self, *, seed=None, options=None):
        np.random.seed(seed)
        return super().reset(seed=seed)

    def demand(self):
        return np.random.randint(4)


@pytest.mark.iterations(20)
def test_copies_that_share_an_engine_become_one(capsys):
    report = train(partial(OneEngine, True), steps=10_000).summary
    assert (report["copies"], report["env_steps"]) == (1, 10_000)
    assert report["estimate"]["gain"] > 2.7
    assert "copies share hidden state" in capsys.readouterr().err
    with pytest.raises(InputError, match=r"share hidden state.*--copies 1"):
        train(lambda: SyncVectorEnv([partial(OneEngine, True)] * 2), steps=10_000)
    assert train(partial(GlobalSeed, True), steps=2_000).summary["copies"] > 1


class Centred(gymnasium.ObservationWrapper):
    mean = 0.0

    def observation(self, observation):
        self.mean += 0.01 * (observation - self.mean)
        return observation - self.mean


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: NormalizeObservation(Shelf(True)), "NormalizeObservation"),
        (
            lambda: SyncVectorEnv([lambda: NormalizeObservation(Shelf(True))]),
            "NormalizeObservation",
        ),
        (lambda: VecNormalize(DummyVecEnv([partial(Shelf, True)])), "VecNormalize"),
        (lambda: Centred(Shelf(True)), "Centred"),
    ],
)
def test_running_statistics_of_the_observations_are_refused_by_name(make, name):
    with pytest.raises(InputError, match=f"^{name} rescales observations"):
        train(make, steps=2_000)


def test_frozen_statistics_are_harmless_and_those_of_rewards_draw_a_warning():
    def make():
        env = NormalizeObservation(Shelf(True))
        env.update_running_mean = False
        return NormalizeReward(env)

    result = train(make, steps=1_000)
    assert says(result, "NormalizeReward rescales rewards")
    assert not says(result, "ignores its seed")
