"""Durations, rates, discounts and the Blackwell criterion, against enumeration."""

import json
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_mdps import (
    awkward_mdp,
    deterministic_policies,
    induced_chain,
    one_hot,
    random_mdp,
    random_policy,
    textbook_matrices,
)
from support import fitted

from nbwpg_torch import MDP, InputError, from_arrays, solve, train
from nbwpg_torch.mdp.exact.discounting import discounted_solution
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.exact.solver import optimal_series

MODELS = st.builds(
    lambda generate, seed, shape: generate(seed, *shape),
    st.sampled_from([awkward_mdp, random_mdp]),
    st.integers(0, 2**32),
    st.sampled_from([(1, 2), (3, 3), (4, 2), (5, 2)]),
)


def timed(mdp, seed):
    return replace(mdp, duration=np.random.default_rng(seed).choice([0.5, 1, 1, 4], len(mdp.pair)))


def continuous_values(generators, reward_rates):
    """Gain and bias [B, S] of continuous-time chains, from I + Q / 100."""
    limit, deviation = textbook_matrices(np.eye(generators.shape[-1]) + generators / 100)
    return [np.einsum("bst,bt->bs", matrix, reward_rates) for matrix in (limit, deviation / 100)]


def assert_best(policies, actions, gains, biases):
    chosen = (policies == actions).all(1).argmax()
    best = (gains > gains.max(0) - 1e-9).all(1)
    assert_allclose([gains[chosen], biases[chosen]], [gains.max(0), biases[best].max(0)], atol=1e-6)
    return gains[chosen, 0], biases[chosen, 0]


@settings(max_examples=100)
@given(MODELS, st.integers(0, 100))
def test_durations_agree_with_enumeration(mdp, seed):
    mdp, policies = timed(mdp, seed), deterministic_policies(mdp)
    transitions, reward = induced_chain(mdp, one_hot(mdp, policies))
    stay = mdp.expected_duration[np.arange(len(mdp.states)), policies]
    truth = continuous_values(
        (transitions - np.eye(len(mdp.states))) / stay[..., None], reward / stay
    )
    solution, values = solve(mdp), evaluate(mdp, one_hot(mdp, policies))
    expected = assert_best(policies, solution.actions, *truth)
    assert (solution.gain, solution.bias) == pytest.approx(expected, abs=1e-6)
    assert_allclose([values.state_gain, values.v_b], truth, atol=1e-6)


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.sampled_from([1, 1e-6, 1e6]))
def test_rates_agree_with_enumeration_in_any_unit_of_time(seed, unit):
    random, states = np.random.default_rng(seed), np.arange(4)
    rates = random.choice([0, 0, 0, 1, 3.0], (4, 2, 4)) + 0.5 * np.eye(4)[:, None]
    lump, running = random.integers(-1, 2, (4, 2, 4)), random.integers(-1, 2, (4, 2))
    mdp = from_arrays(rates * unit, lump, rates=True, reward_rates=running * unit)
    policies, solution = deterministic_policies(mdp), solve(mdp)
    jumps = rates[states, policies]
    earning = (running + (rates * lump).sum(-1))[states, policies]
    truth = continuous_values(jumps - jumps.sum(-1)[..., None] * np.eye(4), earning)
    expected = assert_best(policies, solution.actions, *truth)
    assert (solution.gain / unit, solution.bias) == pytest.approx(expected, abs=1e-6)


def exactly_discounted(transitions, reward, discount):
    """By Gauss and Jordan's elimination in fractions."""
    exact = np.vectorize(lambda x: Fraction(x).limit_denominator(1000), [object])
    rows = np.c_[np.eye(len(reward), dtype=int) - discount * exact(transitions), exact(reward)]
    for pivot in range(len(rows)):
        row = rows[pivot] / rows[pivot, pivot]
        rows = rows - np.outer(rows[:, pivot], row)
        rows[pivot] = row
    return rows[:, -1]


@settings(max_examples=60)
@given(st.integers(0, 2**32))
def test_the_blackwell_policy_is_best_at_a_discount_all_but_1(seed):
    mdp = awkward_mdp(seed, 5, 2)
    policies = deterministic_policies(mdp)
    chains = zip(*induced_chain(mdp, one_hot(mdp, policies)), strict=True)
    values = np.array([exactly_discounted(*chain, 1 - Fraction(1, 10**9)) for chain in chains])
    chosen = (policies == solve(mdp, "blackwell").actions).all(1).argmax()
    assert (values[chosen] == values.max(0)).all()


@pytest.mark.parametrize("depth", [2, 5, 10])
@pytest.mark.parametrize("sign", [1, -1])
def test_blackwell_breaks_a_tie_however_deep(depth, sign):
    """The detour is worth sign * (1 - discount)^depth."""
    rewards = sign * np.polynomial.polynomial.polypow([1, -1], depth)
    path = [(step, 0, step + 1, 1, reward) for step, reward in enumerate(rewards)]
    mdp = MDP.from_outcomes([*path, (0, 1, depth + 1, 1, 0), (depth + 1, 0, depth + 1, 1, 0)])
    assert solve(mdp, "blackwell").actions[0] == (sign < 0)


@settings(max_examples=100)
@given(MODELS, st.sampled_from([0, 0.5, 0.9, 0.999]), st.booleans())
def test_a_discount_s_policy_agrees_with_enumeration(mdp, discount, takes_time):
    mdp, policies = timed(mdp, 0) if takes_time and discount else mdp, deterministic_policies(mdp)
    transitions, reward = induced_chain(mdp, one_hot(mdp, policies))
    factor = np.full(reward.shape, discount)
    if mdp.duration is not None:
        factor = 1 / (
            1 - np.log(discount) * mdp.expected_duration[np.arange(len(mdp.states)), policies]
        )
        reward = reward * factor
    system = np.eye(len(mdp.states)) - factor[..., None] * transitions
    values = np.linalg.solve(system, reward[..., None])[..., 0]
    found = discounted_solution(optimal_series(mdp), discount)
    assert_allclose(values[(policies == found.actions).all(1).argmax()], values.max(0), atol=1e-8)
    true = evaluate(mdp, one_hot(mdp, found.actions))
    assert (found.gain, found.bias) == pytest.approx((true.gain[0], true.bias[0]), abs=1e-9)


def test_the_command_shows_what_a_discount_costs(nbwpg):
    low, high = (
        json.loads(nbwpg("solve", "--env", "lure", "--discount", discount, "--json").out)[
            "discounted"
        ]
        for discount in (0.99, 0.999)
    )
    assert (low["gain"], low["bias"]) == pytest.approx((0.980100, 5.989951), abs=1e-6)
    assert (low["policy"]["0"], high["policy"]["0"], high["gain"]) == ("1", "0", 1)
    assert "0.0199005 worse in gain" in nbwpg("solve", "--env", "lure", "--discount", 0.99).out
    assert "loses nothing" in nbwpg("solve", "--env", "A1", "--discount", 0.95).out
    assert "1 worse in bias" in nbwpg("solve", "--env", "A1", "--discount", 0.5).out
    assert nbwpg("solve", "--env", "lure", "--discount", 1).status == 2
    with pytest.raises(InputError, match="gain, bias, blackwell"):
        solve(random_mdp(0), "total")


def test_the_table_critic_s_values_converge_where_steps_take_time():
    mdp = timed(random_mdp(0, 4), 0)
    policy = random_policy(mdp, 0)
    exact, (_, _, at) = evaluate(mdp, policy), fitted(mdp, policy, 1_000_000)
    for field in ("gain", "bias", "q_b", "q_1", "stationary", "deviation"):
        truth = getattr(exact, field)
        assert_allclose(
            getattr(at, field), truth, atol=0.03 * max(abs(truth).max(), 0.1), err_msg=field
        )


@pytest.mark.parametrize("critic", ["table", "network"])
@pytest.mark.iterations(10)
def test_training_on_a_model_with_durations_heeds_them(critic):
    mdp = from_arrays(np.ones((2, 1, 1)), [[2, 6]], durations=[[1, 4]])
    assert train(mdp, steps=5_000, critic=critic).summary["exact"]["gain"] == pytest.approx(2)
