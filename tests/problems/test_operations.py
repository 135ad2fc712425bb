"""The operations problems, against published costs and versions written another way."""

import json

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from benchmarks import plain
from nbwpg_torch import solve
from nbwpg_torch.problems.environments import make_problem
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import OPERATIONS, CrissCross, DualSourcing, LostSales
from nbwpg_torch.problems.simulation import OperationsSimulation


@pytest.mark.parametrize(
    "problem",
    [
        *(LostSales(lead, penalty) for lead in (2, 3, 4) for penalty in (4, 9)),
        CrissCross(),
        DualSourcing(),
        DualSourcing(3, 10),
    ],
    ids=str,
)
def test_the_models_have_the_known_optima(problem):
    assert -solve(model_of(problem)).gain == pytest.approx(problem.optimal_cost, abs=1e-4)


def test_the_better_fixed_priority_costs_3():
    costs = [-solve(model_of(CrissCross(), lambda s, a=a: 0 * s[:, :1] + a)).gain for a in (0, 1)]
    assert min(costs) == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    ("problem", "env", "policy"),
    [
        (
            LostSales(3),
            plain.LostSales(3, 4, False),
            lambda s: (18 - s.sum(1))[:, None].clip(0, 15),
        ),
        (CrissCross(), plain.CrissCross(False), lambda s: 1 * (s[:, 1:2] > 1)),
        (
            DualSourcing(),
            plain.DualSourcing(False),
            lambda s: (np.array([6, 3]) - np.c_[s.sum(1), s[:, 0]]).clip(0, 5),
        ),
    ],
    ids=["lost-sales", "criss-cross", "dual-sourcing"],
)
def test_the_simulator_the_model_and_a_plain_environment_agree(problem, env, policy):
    def mean_reward(env, steps):
        state, rewards = env.reset(seed=0)[0], []
        for _ in range(steps):
            state, reward, *_ = env.step(policy(np.atleast_2d(state)).squeeze())
            rewards.append(np.mean(reward))
        return np.mean(rewards[steps // 5 :])

    gain = solve(model_of(problem, policy)).gain
    assert mean_reward(OperationsSimulation(problem, 500), 2_000) == pytest.approx(gain, rel=0.02)
    assert mean_reward(env, 80_000) == pytest.approx(gain, rel=0.1)


@pytest.mark.parametrize("name", OPERATIONS)
def test_they_are_sound_environments(name):
    check_env(make_problem(name), skip_render_check=True)


def test_the_command_solves_what_fits_and_refuses_the_rest(nbwpg):
    flags = "solve", "--env", "lost-sales", "--env-kwargs"
    assert json.loads(nbwpg(*flags, "lead=3", "penalty=9", "--json").out)["gain"] == pytest.approx(
        -6.5314, abs=1e-4
    )
    assert "average cost 4.395" in nbwpg(*flags, "demand=poisson").out
    for argument, cause in [
        ("lead=20", "needs no model"),
        ("lead=0", "at least 1"),
        ("led=2", "It takes lead"),
    ]:
        result = nbwpg(*flags, argument)
        assert (result.status, cause in result.err) == (2, True)
