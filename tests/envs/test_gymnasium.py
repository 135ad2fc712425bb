import json

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import Autoreset, TimeLimit, TransformReward
from support import Scripted, problem

from nbwpg_torch import MDP, InputError, load_policy, solve, train
from nbwpg_torch.envs.collection.simulator import Simulator
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.envs.spaces.description import describe, rebuild
from nbwpg_torch.envs.spaces.enumeration import Enumeration
from nbwpg_torch.policies.policy import TablePolicy
from nbwpg_torch.problems.catalogue import PROBLEMS

pytestmark = [pytest.mark.iterations(25), pytest.mark.usefixtures("no_pictures")]
FINITE = [
    Discrete(19, start=2),
    MultiDiscrete([2, 3], start=[-1, 5]),
    MultiDiscrete([[2, 2], [3, 1]]),
    MultiBinary(3),
    Dict(b=Discrete(2), a=MultiBinary(2)),
    Tuple([Discrete(2, start=1), Tuple([MultiDiscrete([2, 2]), Discrete(3)])]),
]


@pytest.mark.parametrize("name", PROBLEMS)
def test_built_in_problems_are_sound_environments_with_the_same_optimum(name):
    check_env(gymnasium.make(f"nbwpg/{name}-v0").unwrapped, skip_render_check=True)
    through, direct = (
        solve(open_problem(Source(env=f"nbwpg/{name}-v0")).model),
        solve(problem(name)),
    )
    assert (through.gain, through.bias) == pytest.approx((direct.gain, direct.bias))


def test_the_simulator_draws_from_the_model_and_the_behaviour():
    mdp = problem("B2")
    behaviour = np.tile([[[0.2, 0.8]], [[1.0, 0.0]]], (1, 1, 5, 1))
    batch = Simulator(mdp, [0]).collect(TablePolicy(behaviour), 400_000, np.array([10]))
    state, action, reward, following, age, _ = (column[0] for column in batch[:-1])
    assert age.tolist() == list(range(10)) * 40_000
    assert (state[age == 0] == 0).all()
    assert action.reshape(-1, 2, 10).mean((0, 2)) == pytest.approx([0.8, 0], abs=0.005)
    counts = np.zeros((10, 5))
    np.add.at(counts, (state * 2 + action, following), 1)
    assert counts / counts.sum(-1, keepdims=True) == pytest.approx(
        mdp.transitions.toarray(), abs=0.015
    )
    assert (reward == mdp.expected_reward[state, action]).all()


@pytest.mark.parametrize("space", FINITE, ids=str)
def test_an_enumeration_numbers_every_value_once(space):
    numbering = Enumeration(space)
    values = [numbering.value(index) for index in range(numbering.size)]
    assert all(map(space.contains, values))
    assert list(map(numbering.index, values)) == list(range(numbering.size))
    assert len(set(numbering.names())) == numbering.size


@pytest.mark.parametrize(
    "space", [*FINITE, Box(-np.inf, 2, (2, 3)), Box(0, 9, (2,), "uint8")], ids=str
)
def test_a_space_survives_storage(space):
    assert rebuild(json.loads(json.dumps(describe(space)))) == space


@pytest.mark.parametrize(
    ("name", "bias"),
    [
        ("CliffWalking-v1", -13),
        ("FrozenLake-v1", 14 / 17),
        ("FrozenLake8x8-v1", 1),
        ("Taxi-v4", 7.93),
    ],
)
def test_solve_reads_toy_text_tables(nbwpg, name, bias):
    report = json.loads(nbwpg("solve", "--env", name, "--json").out)
    assert (report["gain"], report["bias"]) == pytest.approx((0, bias), abs=1e-6)
    assert list(report["policy"]) == [
        str(s) for s in range(gymnasium.make(name).observation_space.n)
    ]


def test_cliff_walking_is_learned_and_played(nbwpg):
    result = train("CliffWalking-v1", steps=60_000, run_dir="run")
    assert result.summary["exact"]["bias"] == pytest.approx(-13, abs=0.01)
    assert json.loads(nbwpg("evaluate", "run", "--episodes", 3, "--json").out)["mean_return"] == -13


def test_a_wrapper_that_changes_rewards_hides_the_table():
    def make():
        return TransformReward(gymnasium.make("FrozenLake-v1"), lambda reward: 2 * reward)

    assert open_problem(Source(), make).model is None


def test_spaces_that_do_not_start_at_zero_keep_their_values():
    def rule(t, state, action):
        return min(max(state + action, 2), 20), float(state == 2), False

    def make():
        return Scripted(rule, Discrete(19, start=2), Discrete(3, start=-1), first=6)

    result = train(make, steps=20_000, run_dir="run")
    assert list(result.summary["policy"]) == [str(state) for state in range(2, 21)]
    assert result.summary["policy"]["6"]["-1"] > 0.99
    assert result.summary["estimate"] == pytest.approx({"gain": 1, "bias": -4}, abs=0.01)
    assert load_policy("run").act(6) == -1


def test_tuple_observations_train():
    result = train("Blackjack-v1", steps=30_000)
    assert result.summary["policy"]["(21, 5, 0)"]["0"] > 0.99
    assert result.act((11, 10, 0)) == 1


@pytest.mark.iterations(8)
def test_a_time_limit_is_not_termination():
    result = train(lambda: TimeLimit(Scripted(lambda *_: (0, 1, False)), 8), steps=2_000)
    assert result.summary["estimate"] == pytest.approx({"gain": 1, "bias": 0}, abs=1e-6)


@pytest.mark.parametrize("wrap", [lambda env: env, Autoreset, lambda env: TimeLimit(env, 3)])
@pytest.mark.parametrize(("mode", "gain", "bias"), [("restart", 1, 0), ("absorb", 0, 3)])
@pytest.mark.iterations(8)
def test_a_reset_is_not_a_step(wrap, mode, gain, bias):
    env = Scripted(lambda t, *_: (t, 1, t == 3), Discrete(4))
    result = train(lambda: wrap(env), on_terminal=mode, steps=1_001)
    assert result.summary["estimate"] == pytest.approx({"gain": gain, "bias": bias}, abs=1e-5)
    assert env.steps == result.summary["env_steps"] == 1_001


def test_restarting_is_solved_exactly(nbwpg):
    output = nbwpg("solve", "--env", "CliffWalking-v1", "--on-terminal", "restart", "--json").out
    assert json.loads(output)["gain"] == pytest.approx(-1)


@pytest.mark.parametrize("policy", ["softmax", "mlp"])
def test_a_masked_action_is_never_taken_nor_reported(policy):
    def make():
        rule = lambda t, state, action: (1 - state, float(action), False)  # noqa: E731
        return Scripted(rule, Discrete(2), Discrete(3), mask=lambda state: [1, 1, state])

    result = train(make, policy=policy, steps=3_000, run_dir="run")
    assert result.summary["policy"]["0"]["2"] == 0
    assert [load_policy("run").act(state) for state in (0, 1)] == [1, 2]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: Scripted(None, Text(3)), "observation space Text"),
        (lambda: Scripted(None, actions=Tuple([Text(3), Discrete(2)])), "action space Tuple"),
        (lambda: Scripted(None, Box(0, 255, (210, 160, 3), "uint8")), "100,800 numbers"),
        (lambda: Scripted(lambda *_: (7, 0, False)), r"value 7 is not in Discrete\(1\)"),
        (lambda: Scripted(lambda *_: (0, np.nan, False)), "reward of nan"),
        (lambda: Scripted(lambda *_: ([np.nan], 0, False), Box(0, 1), first=[0]), "finite numbers"),
        (lambda: Scripted(None, mask=lambda _: [0, 0]), "action_mask"),
        (object, "Expected a gymnasium.Env or a VectorEnv"),
        (lambda: Scripted(lambda *_: (0, np.ones(2), False)), "not one finite number"),
        (
            lambda: Scripted(lambda *_: {}["key"]),
            r"step\(\) failed: KeyError.*test_gymnasium.py, line",
        ),
        (lambda: 1 / 0, "Cannot make the environment: ZeroDivisionError"),
        (Scripted(None), "a function that makes"),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, reason):
    with pytest.raises(InputError, match=reason):
        train(make, steps=100)


@pytest.mark.parametrize("paired", [True, False])
def test_runs_with_one_seed_meet_the_same_luck_whatever_else_they_do(paired):
    dice = MDP.from_outcomes(
        (0, action, 0, 1 / 6, face) for action in range(2) for face in range(6)
    )

    def throws(chance, action, seed=0):
        behaviour = np.array([[[[1 - chance, chance]]]])
        batch = Simulator(dice, [seed], paired).collect(
            TablePolicy(behaviour), 1000, np.array([10])
        )
        return batch.reward[batch.action == action][:100].tolist()

    assert (throws(0.3, 1) == throws(0.8, 1)) == paired
    assert throws(0.5, 0) != throws(0.5, 1) != throws(0.5, 1, seed=1)
