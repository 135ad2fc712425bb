"""Gain comes first: what may count as a tie, and what a tie may cost."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import begun, fitted, iterations, problem, rows

from benchmarks.generated import KINDS, shop, tempting, with_penalty
from nbwpg_torch import MDP, solve, train
from nbwpg_torch.actor_critic import ties
from nbwpg_torch.actor_critic.critics.table.values import Fit
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Start


@settings(max_examples=6)
@given(st.sampled_from(KINDS), st.integers(0, 10_000))
@pytest.mark.filterwarnings("ignore:The best policy")
def test_the_default_keeps_the_gain_that_the_gain_objective_finds(kind, seed):
    default, alone = (
        train(tempting(kind, seed), seed=seed, steps=100_000, objective=name).summary
        for name in ("barrier", "gain")
    )
    assert default["exact"]["gain"] >= alone["exact"]["gain"] - default["gain_tolerance"] - 1e-9


@pytest.mark.parametrize(
    ("name", "penalty", "delayed"),
    [
        *((name, 1e12, True) for name in ("A3", "B1", "B3", "queue", "lure", "riverswim")),
        *((name, penalty, False) for name in ("B3", "queue") for penalty in (1e2, 1e12)),
    ],
)
def test_a_useless_action_with_a_huge_penalty_changes_nothing(name, penalty, delayed):
    best, found = solve(problem(name)), rows(with_penalty(problem(name), penalty, delayed), seeds=2)
    assert found["gain"] == pytest.approx(best.gain, abs=0.002)
    assert found["bias"] == pytest.approx(best.bias, abs=0.05)


def test_a_huge_penalty_drives_no_action_beyond_recall():
    config = Config(steps=100_000)
    mdp, starts = with_penalty(problem("queue-completion"), 1e12), list(map(Start, range(4)))
    steps = iterations(begun(config, mdp, starts=starts))
    # The last temperature holds a worse action 30 down in log pi, and aversion 60 more at most.
    assert min(step.evaluation.log_probs.min() for step in steps) > -150


def wearing_out():
    """Keep a machine, at a growing risk of a dear failure, or replace it."""
    risks = [0.0002, 0.0005, 0.004, 0.02, 0.05]
    keep = [(age, 0, min(age + 1, 4), 1 - risk, 0) for age, risk in enumerate(risks)]
    fail = [(age, 0, 0, risk, -800) for age, risk in enumerate(risks)]
    return MDP.from_outcomes(keep + fail + [(age, 1, 0, 1, -3) for age in range(5)])


def test_a_rare_dear_failure_is_not_taken_for_a_tie():
    found = rows(wearing_out(), seeds=10)
    assert np.mean(abs(found["gain"] - solve(wearing_out()).gain) < 1e-6) >= 0.9


def test_the_tolerance_bounds_what_is_given_up_and_zero_trusts_the_estimates():
    trusting, usual = (rows("queue", seeds=20, tie_tolerance=most) for most in (0, None))
    assert usual["solved"].all()
    assert 0.15 <= trusting["solved"].mean() <= 0.85  # the tie falls to the noise
    assert trusting["gain"] == pytest.approx(30, abs=0.05)


@pytest.mark.parametrize("scale", [1, 1e6])
@pytest.mark.iterations(5)
def test_the_default_tolerance_follows_the_reward_s_unit(scale):
    mdp = MDP.from_outcomes([(0, 0, 1, 1, 7 * scale), (1, 0, 0, 1, 3 * scale)])
    assert train(mdp, steps=1_000).summary["tie_tolerance"] == pytest.approx(0.02 * scale)


@pytest.mark.iterations(20)
def test_a_rare_loss_widens_the_tolerance_only_by_its_mean():
    """The mean of |r - g| is 2, where the standard deviation is 32."""
    mdp = MDP.from_outcomes([(0, 0, 0, 0.999, 0), (0, 0, 0, 0.001, -1000)])
    assert train(mdp, steps=400_000).summary["tie_tolerance"] == pytest.approx(0.02, rel=0.2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.iterations(20)
def test_the_stated_risk_includes_a_gap_that_is_plain_to_see():
    """The bias here is minus the gain, so `--objective bias` takes the reward of 1 and not 3."""
    mdp = MDP.from_outcomes([(0, 0, 1, 1, 0), (1, 0, 1, 1, 1), (1, 1, 1, 1, 3)])
    found = train(mdp, steps=50_000, objective="bias").summary
    assert found["exact"]["gain"] == pytest.approx(1)
    assert found["gain_tolerance"] == pytest.approx(2, rel=0.01)


def test_a_large_gain_at_risk_draws_a_warning_that_more_steps_remove():
    with pytest.warns(UserWarning, match="cannot yet tell some actions apart. Raise --steps"):
        train(wearing_out(), steps=5_000)
    assert train(wearing_out(), steps=2_000_000).summary["warnings"] == []


def one_state(gaps, error):
    """An evaluation in which each later action falls further short, and brings more bias."""
    mdp = MDP.from_outcomes([(0, action, 0, 1, 0) for action in range(len(gaps))])
    at = fitted(mdp, np.eye(len(gaps))[None, [1]], 100)[2]
    gaps = torch.tensor([[gaps]], dtype=torch.float64)
    return replace(at, q_b=-gaps, q_1=100 * gaps, gap_error=error * (gaps > 0).double())


@pytest.mark.parametrize(
    ("gaps", "error", "is_tie"),
    [
        ([0, 0.2, 50, 60], 0.1, True),
        ([0, 0.2, 0.5, 0.6], 0.1, False),  # the same gap and error, among close rivals
        ([0, 2e-4, 0.5, 0.6], 1e-4, True),  # which more data leaves behind
        ([0, 0.31, 1e9, 1e9], 0.1, False),
    ],
)
def test_a_gap_is_a_tie_only_if_real_gaps_of_its_size_are_rare(gaps, error, is_tie):
    at = one_state(gaps, error)
    assert ties.tied(at, at.q_1, torch.tensor([10.0])).tolist() == [[[True, is_tie, False, False]]]


def test_the_gain_given_up_counts_only_the_gaps_that_bring_bias():
    at = one_state([0, 0.2, 50], 0.1)
    assert float(ties.gain_given_up(at)) == pytest.approx(0.2)
    assert float(ties.gain_given_up(replace(at, q_1=-at.q_1))) == 0


def test_a_shop_s_close_orders_are_not_left_to_the_bias():
    mdp = shop(6)
    assert rows(mdp, seeds=8, steps=200_000)["gain"].mean() > 0.998 * solve(mdp).gain


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_a_gap_times_its_exposure_is_the_gain_that_the_action_loses(seed):
    """Each switch is valued afresh, on the same transitions. Mu alone would be wrong."""
    random = np.random.default_rng(seed)
    policy = random.dirichlet(np.ones(2), (1, 4))
    outcomes = [
        (state, action, following, chance, random.normal())
        for state, action in np.ndindex(4, 2)
        for following, chance in enumerate(random.dirichlet(np.full(4, 0.5)))
    ]
    mdp = replace(MDP.from_outcomes(outcomes), duration=random.uniform(0.2, 3, len(outcomes)))
    fit = fitted(mdp, policy, 20_000)[2].fit
    losses = np.zeros((4, 2))
    for state, action in np.ndindex(4, 2):
        logits = np.log(np.pad(policy, ((0, 0), (0, 1), (0, 0)), constant_values=1))
        logits[0, state] = -1e3 * (np.arange(2) != action)
        losses[state, action] = -Fit(fit.sample, logits).gain[0]
    losses -= losses.min(-1, keepdims=True)
    gaps = (fit.q_b.max(-1, keepdims=True) - fit.q_b)[0, :4]
    assert gaps * fit.exposure(np.arange(4)[None])[0] == pytest.approx(losses, abs=1e-4)
    assert gaps * fit.stationary[0, :4, None] != pytest.approx(losses, abs=1e-4)
