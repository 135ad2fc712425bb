"""Vector environments in every autoreset mode."""

from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from support import Scripted
from written import Jobs, Tank

from nbwpg_torch import train

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.iterations(8)]


def counter(vector, ends=True):
    """Pays 1 a step, and shows the time. It may terminate at the third."""
    show = (lambda t: np.full(1, t, "float32")) if vector else int
    space = Box(0, 3, (1,)) if vector else Discrete(4)
    return Scripted(lambda t, *_: (show(t), 1.0, ends and t == 3), space, first=show(0))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(("rule", "gain", "bias"), [("restart", 1, 0), ("absorb", 0, 3)])
@pytest.mark.iterations(4)
def test_no_reset_counts_as_a_step(mode, vector, rule, gain, bias):
    env = SyncVectorEnv([partial(counter, vector)] * 3, autoreset_mode=mode)
    result = train(lambda: env, on_terminal=rule, steps=1_500)
    assert result.summary["estimate"] == pytest.approx({"gain": gain, "bias": bias}, abs=1e-4)
    assert 1_497 < sum(copy.steps for copy in env.envs) == result.summary["env_steps"] <= 1_500


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_time_limit_leads_to_the_last_observation_and_not_to_the_reset(mode):
    def make():
        env = Scripted(lambda t, *_: (min(t, 2), float(t > 1), False), Discrete(3))
        return TimeLimit(env, 3)

    result = train(lambda: SyncVectorEnv([make] * 2, autoreset_mode=mode), steps=600)
    assert result.summary["estimate"] == pytest.approx({"gain": 1, "bias": -1}, abs=1e-4)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("where", ["method", "info", "observation"])
def test_masks_are_obeyed(mode, where):
    def make():
        return TimeLimit(Tank(where, vector=True), 50)

    result = train(lambda: SyncVectorEnv([make] * 4, autoreset_mode=mode), steps=4_000)
    assert result.summary["estimate"]["gain"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_durations_are_read_on_last_steps_too(mode):
    copies = [lambda: TimeLimit(Jobs(False), 2)] * 2
    result = train(
        lambda: SyncVectorEnv(copies, autoreset_mode=mode), steps=2_000, duration_key="hours"
    )
    assert result.summary["estimate"]["gain"] == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("shared_memory", [True, False])
@pytest.mark.iterations(4)
def test_copies_may_run_in_processes_of_their_own(shared_memory):
    make = partial(AsyncVectorEnv, [partial(counter, True)] * 2, shared_memory=shared_memory)
    result = train(make, on_terminal="restart", steps=1_000)
    assert result.summary["estimate"]["gain"] == pytest.approx(1)


def test_an_environment_that_is_vectorised_by_itself_pays_for_no_reset():
    """Each of CartPole's steps pays 1, and the call that resets a copy pays 0."""
    make = partial(gymnasium.make_vec, "CartPole-v1", 8)
    assert train(make, on_terminal="restart", steps=2_000).summary["estimate"][
        "gain"
    ] == pytest.approx(1)
