"""The solver against known optima and enumeration."""

from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_mdps import awkward_mdp, deterministic_policies, one_hot, random_mdp, textbook_values

from nbwpg_torch.mdp.exact import visits
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.exact.laurent import Expansion, Series
from nbwpg_torch.mdp.exact.solver import policy_iteration, solve
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems.catalogue import PROBLEMS, queue

OPTIMA = {
    "A1": (-1, 12),
    "A2": (0, 6),
    "A3": (0, 0.777778),
    "B1": (4, -1),
    "B2": (13.344538, 16.366005),
    "B3": (3.6768, -2.4608),
    "queue": (30, 80),
    "queue-completion": (30, -46.666667),
    "lure": (1, 0),
    "printer-mail": (2, -9),
    "riverswim": (0.428622, -5.359375),
    "access-control": (2.747642, 12.865704),
    "just-in-time": (3, -3),
    "build-out": (9.99375, -241.65),
}
UNITS = [(1, 0), (1e-4, 0), (1e4, 0), (1, 1000)]  # scale, shift


def optimum(mdp):
    solution = solve(mdp)
    return solution.gain, solution.bias


@pytest.fixture
def few_rounds(monkeypatch):
    """Fails a test as soon as the solver has evaluated 100 policies."""
    budget, values = iter(range(100)), Series.__init__

    def counted(*arguments):
        assert next(budget, None) is not None
        return values(*arguments)

    monkeypatch.setattr(Series, "__init__", counted)


@pytest.mark.parametrize(("scale", "shift"), UNITS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_built_in_optima_in_any_unit(name, scale, shift):
    mdp = PROBLEMS[name].build()
    gain, bias = optimum(replace(mdp, reward=mdp.reward * scale + shift))
    assert ((gain - shift) / scale, bias / scale) == pytest.approx(OPTIMA[name], abs=1e-6)


@settings(max_examples=300)
@given(
    st.sampled_from([awkward_mdp, awkward_mdp, random_mdp]),
    st.integers(0, 2**32),
    st.sampled_from([(1, 2), (2, 3), (3, 3), (4, 3), (5, 2), (7, 2)]),
    st.sampled_from(UNITS),
)
def test_agrees_with_enumeration_in_every_state(generate, seed, shape, unit):
    mdp = generate(seed, *shape)
    policies = deterministic_policies(mdp)
    gains, biases = textbook_values(mdp, one_hot(mdp, policies))
    best_gain = gains.max(0)
    best_bias = biases[(gains > best_gain - 1e-10).all(1)].max(0)
    converted = replace(mdp, reward=mdp.reward * unit[0] + unit[1])
    # The first guess is often optimal already, so start from an arbitrary policy as well.
    arbitrary = Series(Expansion(converted), policies[seed % len(policies)])
    iterated = policy_iteration(arbitrary, terms=3).policy
    for actions in (solve(converted).actions, iterated):
        gain, bias = textbook_values(mdp, one_hot(mdp, actions))
        assert_allclose([gain[0], bias[0]], [best_gain, best_bias], atol=1e-7)


def test_only_q_1_breaks_the_queues_tie():
    mdp = queue()
    below_two = (np.arange(42) // 2 < 2).astype(int)
    for terms, bias in [(2, 100 / 3), (3, 80)]:
        values = policy_iteration(Series(Expansion(mdp), below_two), terms)
        assert values[1].value[0] == pytest.approx(bias)


def test_the_policy_names_states_and_offered_actions():
    outcomes = [(0, 0, 0, 1, -3), (0, 1, 1, 1, -9), (1, 1, 1, 1, -2)]
    solution = solve(MDP.from_outcomes(outcomes, states=["new", "old"], actions=["wait", "go"]))
    assert (solution.gain, solution.bias, solution.policy) == (-2, -7, {"new": "go", "old": "go"})


def test_a_rare_fall_into_a_worse_class_is_refused():
    gamble = [(0, 1, 0, 1 - 1e-14, 5), (0, 1, 1, 1e-14, 5)]
    assert optimum(MDP.from_outcomes([(0, 0, 0, 1, 1), *gamble, (1, 0, 1, 1, 0)])) == (1, 0)


@pytest.mark.parametrize("rare", [1e-6, 1e-14, 1e-30])
def test_a_rare_exit_keeps_its_digits(rare):
    loop = [(0, 0, 1, 1, 1), (1, 0, 0, 1 - rare, 1), (1, 0, 2, rare, 1)]
    mdp = MDP.from_outcomes([*loop, (0, 1, 2, 1, 5), (2, 0, 2, 1, 0)])
    assert optimum(mdp) == pytest.approx((0, 2 / rare), rel=1e-13)


@pytest.mark.parametrize("shift", [0, 1000])
@pytest.mark.parametrize(
    ("name", "bias"),
    [
        ("CliffWalking-v1", -13),
        ("FrozenLake-v1", 14 / 17),
        ("FrozenLake8x8-v1", 1),
        ("Taxi-v4", 7.93),
    ],
)
def test_toy_text_policies_reach_the_goal(name, bias, shift):
    env = gymnasium.make(name).unwrapped
    end = len(env.P)
    outcomes = [
        (state, action, end if done else target, probability, reward + shift)
        for state, row in env.P.items()
        for action, moves in row.items()
        for probability, target, reward, done in moves
    ]
    mdp = MDP.from_outcomes([*outcomes, (end, 0, end, 1, shift)], [*env.initial_state_distrib, 0])
    solution = solve(mdp)
    assert (solution.gain, solution.bias) == pytest.approx((shift, bias), abs=1e-9)
    assert evaluate(mdp, one_hot(mdp, solution.actions)).stationary[0, end] == pytest.approx(1)


def grid(side, slip):
    """Each step costs 1 until the far corner. A policy that pushes at a wall never arrives."""
    steps, goal = [(0, -1), (-1, 0), (0, 1), (1, 0)], side * side - 1
    outcomes = [(goal, 0, goal, 1, 0)]
    for state, action in np.ndindex(goal, 4):
        for turn, probability in [(0, 1 - 2 * slip), (-1, slip), (1, slip)]:
            down, right = steps[(action + turn) % 4]
            row = min(max(state // side + down, 0), side - 1)
            column = min(max(state % side + right, 0), side - 1)
            outcomes.append((state, action, row * side + column, probability, -1))
    return MDP.from_outcomes(outcomes)


@pytest.mark.parametrize("side", [3, 80])
def test_an_absorbing_grid_costs_its_shortest_path(side, few_rounds):
    assert optimum(grid(side, slip=0)) == pytest.approx((0, -2 * (side - 1)))


def test_gaps_as_small_as_rounding_do_not_flip_flop(few_rounds):
    mdp = grid(70, slip=0.1)
    values = evaluate(mdp, one_hot(mdp, solve(mdp).actions))
    assert (values.q_b - values.v_b[..., None])[0, mdp.available].max() < 1e-8


def test_a_long_river_takes_few_rounds(few_rounds):
    last = 1999
    left = [(s, 0, max(s - 1, 0), 1, 0.005 * (s == 0)) for s in range(last + 1)]
    right = [
        (s, 1, min(max(s + step, 0), last), probability, s == last)
        for s in range(last + 1)
        for step, probability in [(-1, 0.05), (0, 0.6), (1, 0.35)]
    ]
    solution = solve(MDP.from_outcomes(left + right))
    assert solution.actions.all()
    assert solution.gain == pytest.approx(1 - 0.05 / 0.35)


@pytest.mark.parametrize(("completion", "bias", "limit"), [(False, 80, 3), (True, -140 / 3, 2)])
def test_a_queue_of_100_000_states(completion, bias, limit):
    solution = solve(queue(49_999, completion))
    assert (solution.gain, solution.bias) == pytest.approx((30, bias), abs=1e-9)
    assert np.flatnonzero(solution.actions[1:-2:2]).tolist() == list(range(limit))


def test_a_random_sparse_model_needs_no_factorisation(monkeypatch):
    monkeypatch.delattr(visits, "_factorised")
    mdp = random_mdp(0, states=3000)
    values = evaluate(mdp, one_hot(mdp, solve(mdp).actions))
    assert_allclose(values.q_b.max(-1), values.v_b, atol=1e-10)  # the optimality equation
