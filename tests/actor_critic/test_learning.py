"""Small seeded versions of the benchmarks."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from random_mdps import random_mdp
from support import Hidden, problem, rows

from nbwpg_torch import MDP, from_arrays, from_function, solve, train, tuning
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS, PROBLEMS
from nbwpg_torch.runs.run import Start

CORNERS = [Start(0, init) for init in itertools.product((-10.0, -3.0, 0.0, 4.5, 10.0), repeat=2)]


def table(result):
    return np.array([list(row.values()) for row in result.summary["policy"].values()])


@pytest.mark.parametrize("name", PAPER_PROBLEMS)
def test_the_sigmoid_policy_is_solved_from_all_over_the_grid(name):
    result = rows(name, starts=CORNERS)
    assert result["solved"].all()
    assert result["env_steps"].max() <= 200_000


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in PAPER_PROBLEMS])
def test_the_defaults_solve_ties_traps_and_periodic_chains(name):
    found = rows(name)
    if name == "just-in-time":  # a table breaks most of so many ties, and buying at random has -21
        assert np.isclose(found["gain"], 3).mean() >= 0.9
        assert found["gain"] == pytest.approx(3, rel=0.0025)
        assert np.median(found["estimated_bias"]) > -5
    else:
        assert found["solved"].mean() >= 0.9


def test_a_state_that_is_slow_to_leave_is_not_taken_for_the_end():
    """Running hard pays more for 29 stages of wear, and then the machine must be replaced."""

    def outcomes(stage, hard):
        wears, pay = 0.02 + 0.06 * hard, 1 + 0.2 * hard
        yield 1 - wears, stage, pay
        yield (wears, 0, pay - 600) if stage == 29 else (wears, stage + 1, pay)

    summary = train(from_function(0, lambda stage: range(2), outcomes), steps=300_000).summary
    assert summary["exact_act"]["gain"] == pytest.approx(1 - 600 * 0.02 / 30, abs=0.01)


@pytest.mark.parametrize("name", ["A3", "B3", "lure", "queue-completion"])
def test_a_network_solves_them_too(name):
    assert rows(name, seeds=3, policy="mlp")["solved"].all()


@pytest.mark.parametrize("name", ["queue", "queue-completion"])
def test_without_q_1_the_tie_falls_to_chance(name):
    result = rows(name, seeds=20, post_mixing="none", steps=300_000)
    assert 0.15 <= result["solved"].mean() <= 0.85
    assert result["gain"] == pytest.approx(30, abs=0.05)


def test_each_phase_alone_misses_what_the_other_finds():
    gain_only, bias_only = (rows("B1", seeds=2, objective=name) for name in ("gain", "bias"))
    assert bias_only["bias"] == pytest.approx(10 / 9, abs=0.01)
    assert bias_only["gain"] == pytest.approx(4 / 3, abs=0.01)
    assert gain_only["gain"] == pytest.approx(4, abs=0.01)
    assert not rows("A2", seeds=2, objective="gain")["solved"].any()


@pytest.mark.parametrize("name", ["B3", "queue", "lure"])
@pytest.mark.iterations(40)
def test_the_reward_s_unit_changes_nothing(name):
    mdp = problem(name)
    plain, *others = (
        rows(replace(mdp, reward=scale * mdp.reward + shift), seeds=2)
        for scale, shift in [(1, 0), (1e-4, 0), (1e4, 0), (1, 1000)]
    )
    for result, scale in zip(others, (1e-4, 1e4, 1), strict=True):
        assert result["bias"] / scale == pytest.approx(plain["bias"], abs=1e-4)
        assert result["solved"].all()


@pytest.mark.parametrize("name", ["A1", "B3", "riverswim"])
@pytest.mark.iterations(25)
def test_the_intervals_cover_the_truth_and_are_not_padded(name):
    result = rows(name, seeds=200, steps=50_000)
    misses = abs(result["estimated_bias"] - result["bias"]) / result["bias_standard_error"]
    assert 0.9 <= np.mean(misses <= 1.96) < 1
    assert (
        np.mean(
            abs(result["estimated_gain"] - result["gain"]) <= 1.96 * result["gain_standard_error"]
        )
        >= 0.9
    )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.iterations(25)
def test_a_simulator_with_no_table_is_enough(seed):
    """Ten states and three actions; states 0 to 2 are left for good."""
    rng = np.random.default_rng(seed)
    later = np.arange(10) > np.minimum(np.arange(10), 2)[:, None, None]
    chances = rng.exponential(size=(10, 3, 10)) * later
    mdp = from_arrays(chances / chances.sum(-1, keepdims=True), rng.uniform(size=(10, 3)))
    result = train(lambda: Hidden(mdp), seed=seed, steps=300_000)
    assert result.summary["exact"] is None
    assert result.summary["optimum"] is None
    values, best = evaluate(mdp, table(result)[None]), solve(mdp)
    assert (values.gain[0], values.bias[0]) == pytest.approx((best.gain, best.bias), abs=0.01)


def test_a_better_closed_class_beats_a_prize_on_the_way_to_a_worse_one():
    mdp = MDP.from_outcomes([(0, 0, 0, 1, 1), (0, 1, 1, 1, 500), (1, 0, 1, 1, 0.9)])
    assert train(mdp).summary["exact"] == pytest.approx({"gain": 1, "bias": 0})


def test_exploration_finds_a_reward_at_the_end_of_a_long_corridor():
    back = [(s, 0, 0, 1, 0.01) for s in range(40)]
    forward = [(s, 1, min(s + 1, 39), 1, float(s == 39)) for s in range(40)]
    assert rows(MDP.from_outcomes(back + forward), seeds=3)["gain"] == pytest.approx(1, abs=0.01)


def test_many_small_ties_do_not_add_up_to_a_large_loss(monkeypatch):
    mdp = random_mdp(0, states=300)
    alone, guarded = (rows(mdp, 1, steps=100_000, objective=o)["gain"] for o in ("gain", "barrier"))
    monkeypatch.setattr(tuning, "POOLED_SIGNIFICANCE", np.inf)
    monkeypatch.setattr(tuning, "TIE_PRIOR", np.inf)
    unguarded = rows(mdp, seeds=1, steps=100_000, tie_tolerance=1e9)["gain"]
    assert alone - guarded < (alone - unguarded) / 2


def test_the_report_names_the_tie_and_only_that():
    report = train("queue").summary
    assert report["ties"]["5"] == ["reject", "admit"]  # two jobs, and a third has arrived
    assert not {"1", "3", "7"} & report["ties"].keys()
    assert 0 < report["gain_tolerance"] < 1
    assert report["warnings"] == []


@pytest.mark.parametrize(("name", "length"), [("lure", 20), ("printer-mail", 3), ("queue", 5)])
@pytest.mark.iterations(25)
def test_short_rollouts_draw_a_warning(name, length):
    with pytest.warns(UserWarning, match=f"Rollouts of {length} steps are too short"):
        train(name, rollout_length=length, steps=100_000)


def test_actions_never_tried_draw_a_warning():
    with pytest.warns(UserWarning, match="never tried 3 of the actions"):
        train("B1", steps=1)


@pytest.mark.parametrize("policy", ["sigmoid", "softmax", "mlp"])
@pytest.mark.iterations(8)
def test_a_seed_fixes_the_run_and_leaves_global_randomness_alone(policy):
    before = torch.get_rng_state()
    first, again, other = (train("B3", policy=policy, seed=seed, steps=5_000) for seed in (1, 1, 2))
    assert first.summary["estimate"] == again.summary["estimate"] != other.summary["estimate"]
    assert first.summary["policy"] == again.summary["policy"]
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.iterations(8)
def test_a_run_in_a_batch_is_the_same_run_alone():
    batch = rows("B3", starts=CORNERS, steps=20_000)
    alone = train("B3", init=CORNERS[7].init, steps=20_000)
    assert alone.policy.theta.tolist() == pytest.approx([batch["theta0"][7], batch["theta1"][7]])


@pytest.mark.filterwarnings("ignore:Rollouts", "ignore:The run never")
@pytest.mark.parametrize("policy", ["sigmoid", "softmax", "mlp"])
@pytest.mark.parametrize(
    ("scale", "settings"),
    [(0, {"steps": 500}), (1, {"steps": 1}), (1, {"steps": 37, "rollout_length": 1})],
)
def test_degenerate_runs_stay_finite_and_within_budget(policy, scale, settings):
    mdp = problem("B3")
    result = train(replace(mdp, reward=scale * mdp.reward), policy=policy, **settings)
    assert result.summary["env_steps"] == settings["steps"]
    assert all(p.isfinite().all() for p in result.policy.parameters())
    assert np.isfinite(list(result.summary["interval"].values())).all()


def test_logits_of_hundreds_recover():
    assert rows("B3", starts=[Start(0, (-50.0, 50.0)), Start(0, (50.0, 50.0))])["solved"].all()
