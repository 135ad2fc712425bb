"""Ordinary environments get their right answers, or a message that names the fix."""

from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.wrappers import RecordEpisodeStatistics, TimeLimit
from support import ROOT, Scripted, summary
from written import Bakery, Catalogue, Crane, Jobs, Lines, Orchard, Shift, Store, Tank

from nbwpg_torch import InputError, load_policy, train

pytestmark = pytest.mark.iterations(10)
LARGEST = np.finfo("float32").max


def gain(result):
    return result.summary["estimate"]["gain"]


@pytest.mark.parametrize("critic", [None, "network"])
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("where", ["method", "info", "observation"])
def test_a_mask_is_obeyed_wherever_it_is_kept(where, vector, critic):
    result = train(lambda: RecordEpisodeStatistics(Tank(where, vector)), steps=3_000, critic=critic)
    assert gain(result) == pytest.approx(1, abs=0.03)


@pytest.mark.filterwarnings("ignore:An action_mask of 4")
@pytest.mark.parametrize("form", [tuple, list, np.concatenate])
@pytest.mark.parametrize("sizes", [(2, 2), (3, 2), (2, 4)])
def test_masks_for_each_axis_are_read_in_every_form(sizes, form):
    result = train(partial(Lines, sizes, form), steps=2_000)
    assert gain(result) == pytest.approx(sizes[0] - 1)
    assert result.act(0).tolist() == [sizes[0] - 1, 0]


def test_a_mask_may_list_the_combinations():
    assert gain(
        train(partial(Lines, (3, 2), lambda masks: np.outer(*masks)), steps=2_000)
    ) == pytest.approx(2)


@pytest.mark.iterations(25)
def test_a_mask_on_combinations_may_first_come_late(tmp_path):
    for steps, folder in ((6_000, {"run_dir": tmp_path}), (8_000, {"resume": tmp_path})):
        with pytest.warns(UserWarning, match="learning had to begin again"):
            result = train(partial(Crane, 0.002), steps=steps, **folder)
        assert gain(result) == pytest.approx(15, abs=0.1)
        assert result.summary["env_steps"] <= steps
    assert Crane.LIGHT[tuple(load_policy(tmp_path).act([0.0], mask=Crane.LIGHT))]


def test_a_policy_trained_without_masks_obeys_one_on_combinations():
    act = train(partial(Crane, 0), steps=4_000).act
    assert act([0.5]).tolist() == act([0.5], mask=np.ones(36)).tolist() == [5, 5]
    assert Crane.LIGHT[tuple(act([0.5], mask=Crane.LIGHT))]
    assert act([0.5], mask=np.arange(36) == 8).tolist() == [1, 2]


def test_an_ambiguous_mask_is_said_to_be_so():
    with pytest.warns(UserWarning, match="ambiguous for axes of sizes"):
        train(partial(Lines, (2, 2), np.concatenate), steps=200)


@pytest.mark.parametrize("critic", ["table", "network"])
def test_an_empty_mask_on_a_last_step_is_harmless(critic):
    def make():
        return Scripted(lambda t, *_: (t, 1, t == 2), Discrete(3), mask=lambda s: [s < 2, s < 2])

    with pytest.warns(UserWarning, match="Every episode terminated at step 2"):
        assert train(make, steps=400, critic=critic).summary["estimate"]["bias"] == pytest.approx(2)


@pytest.mark.parametrize("copies", [None, 3])
@pytest.mark.parametrize("critic", ["table", "network"])
def test_a_mask_that_leaves_no_action_ends_the_episode(critic, copies):
    def one():
        rule = lambda t, state, action: (state + 1 + action, 1, False)  # noqa: E731
        return Scripted(rule, Discrete(5), mask=lambda state: [state < 4, state < 3])

    make = partial(gymnasium.vector.SyncVectorEnv, [one] * copies) if copies else one
    with pytest.warns(UserWarning, match="leaves no action, which was taken as termination"):
        result = train(make, steps=3_000, critic=critic)
    assert result.summary["estimate"] == pytest.approx({"gain": 0, "bias": 4}, abs=1e-3)


@pytest.mark.parametrize("bounds", [(5, np.inf), (-LARGEST, LARGEST), (-np.inf, 150)])
@pytest.mark.iterations(None)
def test_the_policy_finds_the_scale_of_an_open_action(bounds):
    result = train(partial(Bakery, *bounds), steps=60_000, copies=16, width=16)
    assert result.act([0.0])[0] == pytest.approx(104, abs=3)
    assert gain(result) == pytest.approx(276, abs=4)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.iterations(25)
def test_the_best_policy_may_never_end(vector):
    result = train(lambda: TimeLimit(Orchard(vector), 3), steps=20_000)
    assert result.summary["estimate"] == pytest.approx({"gain": 1, "bias": -2}, abs=0.01)


@pytest.mark.iterations(25)
def test_a_hidden_time_limit_draws_a_warning_that_names_its_fix():
    with pytest.warns(UserWarning, match="step 30.*--on-terminal truncate"):
        train(Shift, steps=10_000)
    result = train(Shift, steps=100_000, on_terminal="truncate")
    assert gain(result) == pytest.approx(4 / 3, abs=0.02)
    assert result.summary["warnings"] == []


@pytest.mark.iterations(25)
def test_integer_boxes_and_dicts_are_finite_problems():
    make = partial(Store, 3, orders=Box(0, 5, (1,), np.int32), keyed=True)
    # Ordering 4 loses less gain than the default tolerance, and has more bias.
    result = train(make, steps=150_000, tie_tolerance=0)
    assert gain(result) == pytest.approx(2.990625, abs=0.05)
    assert np.sum(result.act({"left": 0, "out": 1})) == 5


@pytest.mark.iterations(25)
def test_a_class_in_a_file_takes_arguments_that_the_run_keeps(nbwpg):
    flags = "train", "--env", f"{ROOT}/tests/written.py:Store", "--steps", 50_000
    assert "missing 1 required positional argument: 'most'" in nbwpg(*flags).err
    assert nbwpg(*flags, "--env-kwargs", "most=3", "keyed=False", "--run-dir", "run").status == 0
    assert summary("run")["estimate"]["gain"] == pytest.approx(2.990625, abs=0.08)
    assert nbwpg("evaluate", "run", "--episodes", 2).status == 0


@pytest.mark.parametrize("critic", ["table", "network"])
@pytest.mark.iterations(4)
def test_an_environment_that_ignores_its_seed_draws_a_warning(critic):
    def warned(unseeded):
        found = train(partial(Store, 3, unseeded=unseeded), steps=4_000, critic=critic).summary
        return any("ignores its seed" in warning for warning in found["warnings"])

    with pytest.warns(UserWarning, match="self.np_random"):
        assert warned(True)
    assert not warned(False)


@pytest.mark.iterations(35)
def test_a_large_action_gets_one_distribution_for_each_axis():
    result = train(Catalogue, steps=24_000, copies=16)
    # Ordering nothing beats random orders, so a gate that shut early would stay shut.
    assert result.act([0.5, 0.5]).tolist() == Catalogue.right.tolist()


@pytest.mark.parametrize("vector", [False, True])
def test_the_gain_is_for_each_unit_of_time(vector):
    timed, plain = (
        train(partial(Jobs, vector), steps=16_000, duration_key=k) for k in ("hours", None)
    )
    assert (gain(timed), gain(plain)) == pytest.approx((2, 6))
    with pytest.raises(InputError, match=r"only the keys \['hours'\]"):
        train(partial(Jobs, vector), duration_key="days")


def test_restarting_where_every_step_pays_alike_draws_a_warning():
    with pytest.warns(UserWarning, match="every policy has the same gain"):
        train("CartPole-v1", on_terminal="restart", steps=1_000)


@pytest.mark.parametrize(
    "old",
    [
        {"reset": lambda self: 0},
        {"reset": lambda self, **_: 0},
        {"step": lambda *_: (0, 0, False, {})},
    ],
)
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: TimeLimit(env, 5)])
def test_the_old_api_is_named_with_its_fix(old, wrap):
    with pytest.raises(InputError, match=r"old `gym` package.*terminated, truncated"):
        train(lambda: wrap(type("Old", (Scripted,), old)(None)), steps=100)


@pytest.mark.filterwarnings("ignore:The run never", "ignore:The best policy", "ignore:Rollouts")
@pytest.mark.iterations(25)
def test_a_table_that_step_contradicts_gives_no_exact_values(nbwpg):
    with pytest.warns(UserWarning, match=r"unwrapped.P is not what step\(\) does"):
        result = train("Taxi-v4", env_kwargs={"fickle_passenger": True}, steps=40_000)
    assert result.summary["exact"] is result.summary["optimum"] is None
    assert nbwpg("solve", "--env", "Taxi-v4", "--env-kwargs", "fickle_passenger=true").status == 2


@pytest.mark.parametrize("vector", [False, True])
def test_a_lent_environment_is_left_open(vector):
    env = Tank(vector=vector)
    env.close = lambda: pytest.fail("closed")
    assert gain(train(lambda: env, steps=4_000)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ["B1", "lost-sales"])
def test_registered_problems_accept_no_render_mode(name):
    env = gymnasium.make(f"nbwpg/{name}-v0", render_mode=None)
    assert env.observation_space.contains(env.reset(seed=0)[0])


OBSERVATIONS = [
    Discrete(3, start=-1),
    Discrete(5_000),
    MultiDiscrete([1000] * 3, start=[-5, 0, 7]),
    MultiBinary(70),
    Box(-1, 1, (2, 3)),
    Box(0, 255, (50, 50), "uint8"),
    Tuple([Discrete(2), Discrete(3)]),
    Tuple([Discrete(2), Box(0, 1, (2,))]),
    Dict(a=Box(0, 1, ()), b=Dict(c=MultiBinary(2), d=Discrete(3))),
]
ACTIONS = [
    Discrete(3, start=1),
    MultiDiscrete([2, 3], dtype=np.int32),
    MultiDiscrete([30] * 6),
    MultiBinary(2),
    Tuple([Discrete(2), MultiBinary(2)]),
    Dict(a=Discrete(2), b=Discrete(2, start=4)),
    Box(-2, 3, (2, 2), "float64"),
    Box(0, np.inf, ()),
    Box(1, 4, (2,), "int16"),
    Box(0, 500, (2,), "int64"),
    Dict(a=Box(0, 1, (2,)), b=Box(-np.inf, 3, (), "float64")),
    Tuple([Box(0, 900, (1,), "int32"), Dict(a=MultiBinary(2), b=Box(0, 3, (1,), "int8"))]),
]

# Each space meets a finite one and a real one.
PAIRS = [(OBSERVATIONS[k], actions) for k in (0, 4) for actions in ACTIONS]
PAIRS += [(seen, ACTIONS[k]) for k in (1, 6) for seen in OBSERVATIONS[1:4] + OBSERVATIONS[5:]]


def dtypes(value):
    parts = (
        value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else None
    )
    return np.asarray(value).dtype if parts is None else [dtypes(part) for part in parts]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("observations", "actions"), PAIRS, ids=lambda space: str(space)[:25])
def test_every_kind_of_space_trains_saves_loads_and_acts(observations, actions):
    observations.seed(0)
    seen = [observations.sample() for _ in range(3)]

    def make():
        rule = lambda t, *_: (seen[t % 3], t % 2, False)  # noqa: E731
        return Scripted(rule, observations, actions, seen[0])

    small = isinstance(observations, Discrete) and observations.n > 100
    result = train(make, steps=24, run_dir="run", critic="network" if small else None)
    agent = load_policy("run")
    for observation in seen:
        action = agent.act(observation)
        assert actions.contains(action)
        assert dtypes(action) == dtypes(actions.sample())
        np.testing.assert_equal(action, result.act(observation))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [{"env": "B2", "policy": "mlp"}, {"env": "Pendulum-v1"}, {"env": "CartPole-v1"}],
    ids=str,
)
@pytest.mark.iterations(4)
def test_training_works_when_torch_defaults_to_float64(settings):
    torch.set_default_dtype(torch.float64)
    try:
        result = train(steps=1_000, run_dir="run", **settings)
    finally:
        torch.set_default_dtype(torch.float32)
    assert np.isfinite(gain(result))
    assert Path("run/summary.json").exists()
    assert all(weight.isfinite().all() for weight in load_policy("run").module.parameters())
