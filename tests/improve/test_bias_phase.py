"""The bias phase under the network critic, and its guard."""

import signal
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import begun, curves, iterations, summary

from benchmarks.internals import batch_policy
from benchmarks.problems.horizons import Tank
from nbwpg_torch import load_policy, train
from nbwpg_torch.improve.bias_phase import BiasPhase, Evidence, Outcome, Stakes
from nbwpg_torch.runs import bias_stages, course, stages
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.starting import new_run
from nbwpg_torch.runs.store.folder import Folder

pytestmark = [
    pytest.mark.iterations(50),
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("no_pictures"),
]
SHOP = {"env": "just-in-time", "critic": "network", "steps": 300_000}


def phase(tolerance=0.1, multiplier=20.0):
    made = BiasPhase()
    made.stakes, made.multiplier, made.contender = Stakes(tolerance, 10.0), multiplier, multiplier
    return made


@pytest.mark.parametrize(
    ("found", "at_risk", "outcome"),
    [
        (Evidence(0.0, 0.01, 15, 1), 0.03, Outcome.ADOPTED),
        (Evidence(0.0, 0.01, 0.5, 1), 0.03, Outcome.NO_BETTER),
        (Evidence(0.0, 0.1, 15, 1), 0.3, Outcome.TOO_NOISY),
        (Evidence(-0.02, 0.001, 6, 0.01), 0.022, Outcome.COSTS_GAIN),  # a lure, within tolerance
        (Evidence(-0.02, 0.01, 0.8, 0.1), 0.04, Outcome.COSTS_GAIN),  # a smooth trade at m = 20
    ],
)
def test_the_guard_passes_only_a_tie_with_a_better_bias(found, at_risk, outcome):
    assert phase().verdict(found, at_risk, 1_000_000) is outcome


@given(st.floats(-1, 1), st.floats(1e-6, 1), st.floats(-50, 50), st.floats(0, 1))
def test_what_a_larger_budget_accepts_a_smaller_one_does(gain, error, bias, tolerance):
    found, at_risk = Evidence(gain, error, bias, 1.0), 2 * error - gain
    small, large = (phase(tolerance).verdict(found, at_risk, steps) for steps in (1e5, 1e8))
    assert large is not Outcome.ADOPTED or (small is Outcome.ADOPTED and at_risk <= tolerance)


def test_a_loss_that_a_short_run_excuses_a_long_one_does_not():
    found = Evidence(-0.002, 1e-4, 15, 0.1)
    outcomes = [phase().verdict(found, 0.003, steps) for steps in (300_000, 3_000_000)]
    assert outcomes == [Outcome.ADOPTED, Outcome.COSTS_GAIN]


@pytest.mark.parametrize(
    ("second", "goes_on"),
    [
        (Evidence(-0.1, 0.01, 55, 1), True),  # the loss falls and the bias stays: a tie
        (Evidence(-0.1, 0.01, 20, 1), False),  # both fall: a trade
        (Evidence(-0.5, 0.01, 60, 1), False),  # neither does: a lure
    ],
)
def test_the_barrier_rises_only_while_that_helps(second, goes_on):
    rounds = phase()
    assert rounds.goes_on_after(1, Evidence(-0.5, 0.01, 60, 1), True, balanced=1.0)
    assert rounds.multiplier == 60
    assert rounds.goes_on_after(2, second, True, balanced=1.0) is goes_on


@pytest.mark.full_features
@pytest.mark.iterations(None)
def test_it_buys_late_says_so_and_resumes_from_inside_a_round(nbwpg):
    found = train(run_dir="whole", **SHOP).summary
    result, exact = found["bias_phase"], found["exact_act"]
    assert result["outcome"] == "adopted"
    assert exact["bias"] > -7  # a full shelf has -21, and the best policy -3
    assert 3 - exact["gain"] <= result["gain_at_risk"] + 1e-9 <= found["tie_tolerance"]
    assert sum(found["stages"].values()) == found["env_steps"] <= SHOP["steps"]
    assert curves("whole")["bias_phase/bias_won"][0][1] == pytest.approx(result["bias_won"])
    assert len(curves("whole")["bias_phase/gain_change"]) == len(result["rounds"])
    assert Folder(Path("whole"), "run").checkpoint("").visited.observation.mean() < 4
    assert nbwpg("report", "whole").status == 0
    assert "The bias phase won" in Path("whole/report.html").read_text("utf-8")

    def interrupt(run, iteration):
        if iteration and run.bias_phase.rounds and run.bias_phase.left == 1:
            signal.raise_signal(signal.SIGINT)

    training = new_run(Config(**SHOP), "run", watch=interrupt)
    with pytest.raises(KeyboardInterrupt):
        training.finish()
    stored = np.concatenate([x.detach().flatten() for x in load_policy("run").module.parameters()])
    np.testing.assert_allclose(stored, training.run.candidates["gain"].theta[0], atol=1e-6)
    train(resume="run")
    assert summary("run") == summary("whole")


@pytest.mark.parametrize(
    ("setting", "begins"),
    [({}, True), ({"post_mixing": "none"}, False), ({"tie_tolerance": 0.0}, False)],
    ids=str,
)
def test_it_needs_q_1_and_some_tolerance(setting, begins):
    run = begun(Config(**SHOP | setting))
    for iteration in islice(iterations(run), 16):
        bias_stages.follow(run, iteration.evaluation)
    assert (run.learner.optimiser.lowered is not None) is begins


def test_real_amounts_on_a_simulator_that_allows_one_instance():
    class Licensed(Tank):
        opened = 0

        def __init__(self):
            if Licensed.opened >= 32:
                raise RuntimeError("No licence is left.")
            Licensed.opened += 1

        def close(self):
            Licensed.opened -= 1

    result = train(Licensed, steps=200_000, seed=1)
    gain, bias = Tank().worth(batch_policy(result.act))
    assert 3 - gain <= result.summary["bias_phase"]["gain_at_risk"] + 1e-3
    assert bias > -10


def test_where_bias_costs_gain_the_steps_go_back():
    found = train("lost-sales", critic="network", steps=200_000).summary
    assert found["bias_phase"]["outcome"] in ("costs-gain", "no-better")
    assert found["bias_phase"]["bias_won"] == found["bias_phase"]["gain_at_risk"] == 0
    assert "guard" not in found["stages"]
    assert found["stages"]["bias_phase"] < 0.1 * 200_000


def test_a_budget_that_shrinks_in_a_round_returns_the_gains_policy():
    run, kept = begun(Config(**SHOP)), []

    def shrink(iteration):
        if iteration and run.bias_phase.left == 2 and not kept:
            kept.append(run.candidates["gain"].theta)
            run.replan(run.ledger.total, 1)

    run.watch = shrink
    course.play(run, stages.learn)
    assert run.learner.theta is kept[0]
