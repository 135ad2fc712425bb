"""A run never returns a policy that is clearly worse than one that it had."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete
from gymnasium.wrappers import TimeLimit
from support import begun, iterations
from written import Written

from benchmarks.problems.horizons import problem_named
from nbwpg_torch import InputError, compare, load_policy, train
from nbwpg_torch.evaluation.estimators.estimate import Estimate
from nbwpg_torch.evaluation.measurement import Figure, Measurement
from nbwpg_torch.improve.falling_back import Contender, fallback, has_slipped, sure_level
from nbwpg_torch.runs import course, stages
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.results.returned import Returned
from nbwpg_torch.runs.results.summary import summarise
from nbwpg_torch.runs.selection import keep_if_peak

pytestmark = [
    pytest.mark.iterations(12),
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


class Rota(Written):
    """Asking the same one twice in a row costs 1, and nothing shows who was last asked."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def observe(self):
        return 0

    def pay(self, action):
        again, self.level = action == self.level, action
        return -float(again)


def test_it_draws_its_actions_if_the_likeliest_is_far_worse():
    result = train(Rota, steps=30_000, run_dir="run")
    assert result.summary["draws"]
    assert result.summary["estimate"]["gain"] == pytest.approx(-0.5, abs=0.06)
    assert any("acts at random" in text for text in result.summary["warnings"])
    assert {load_policy("run").act(0) for _ in range(20)} == {0, 1}
    assert compare(Rota, {"": "run"}, steps=2_000)[""]["gain"] == pytest.approx(-0.5, abs=0.06)
    with pytest.raises(InputError, match="acts at random"):
        load_policy("run").export("policy.csv")


def test_a_short_run_makes_that_trial_too():
    assert train(Rota, steps=6_000).summary["draws"]


def test_a_trial_need_not_outlast_the_time_limit(monkeypatch):
    run = begun(Config(steps=6_000), lambda: TimeLimit(Rota(), 20))
    course.play(run, stages.learn)
    run.problem = run.problem.with_traits(run.problem.traits._replace(has_calendar=False))
    slow = replace(run.learner.evaluate(), mixing_time=torch.tensor([1e6]))
    monkeypatch.setattr(run.learner, "evaluate", lambda: slow)
    monkeypatch.setattr(run.learner.rollouts, "lengths", lambda *_: np.array([10**6]))
    run.propose("learned", run.learner.parameters)
    course.play(run, course.fall_back)
    assert run.draws


class Sorter(Written):
    observation_space, action_space = Box(0, 1, (1,)), Discrete(2)

    def observe(self):
        self.weight = self.np_random.random(1, "float32")
        return self.weight

    def pay(self, action):
        return float(action == (self.weight[0] > 0.5))


@pytest.mark.iterations(20)
@pytest.mark.parametrize("ruined", [False, True])
def test_a_run_that_goes_wrong_near_its_end_returns_an_earlier_policy(ruined):
    run = begun(Config(steps=30_000), Sorter)

    def watch(iteration):
        if ruined and iteration and run.learner.iteration >= 14:
            run.learner.theta = torch.zeros_like(run.learner.theta)

    run.watch = watch
    course.finish(run)
    summary = summarise(run, Returned(run), 0.0)
    assert summary["estimate"]["gain"] > 0.9
    assert any("returns the earlier one" in text for text in summary["warnings"]) == ruined
    assert (summary["stages"]["fall_back"] > 400) == ruined


@pytest.mark.parametrize(
    ("later", "mean_rate", "winner"),
    [(1.5, 1.5, "early"), (0.7, 0.7, "last"), (1.5, 0.5, "last")],
    ids=["its lead holds", "it pays for it later", "it starts far worse"],
)
def test_a_brief_trial_does_not_overturn_a_far_sighted_policy(later, mean_rate, winner):
    def trial(contender, _, is_long):
        gain, rate = (
            (1, 1) if contender.name == "last" else (later, mean_rate) if is_long else (2, 2)
        )
        figure = Figure.of(Estimate(np.full(9, gain, float)))
        return Measurement(gain=figure, bias=figure, method="", mean_rate=rate)

    last, early = Contender("last", False), Contender("early", False)
    assert fallback(last, [early], trial, (100, 5_000)).name == winner


def test_a_small_slip_is_told_from_noise_and_from_a_lucky_stretch():
    def slips(gains):
        history = [[x] for x in gains]
        return has_slipped(history, max(sure_level(history[:k]) for k in range(1, len(history))))

    noise = np.random.default_rng(0).normal(size=(20, 150))
    assert all(slips(np.r_[np.ones(30), 0.98 + 0.005 * each[30:]]) for each in noise)
    assert not any(slips(1 + 0.005 * each) for each in noise)
    assert not slips(np.ones(150))


@pytest.mark.iterations(40)
def test_a_run_that_takes_the_lure_late_returns_the_policy_that_did_not():
    run = begun(Config(steps=1_000_000, critic="network"), problem_named("lure"))
    next(iterations(run))
    for takes in np.arange(40) >= 20:
        run.learner.theta = run.learner.theta.clone()
        run.learner.theta[0, -2:] = torch.tensor([-50.0, 50.0] if takes else [50.0, -50.0])
        run.history.append([0.98 if takes else 1.0, 0.0, 0.0])
        keep_if_peak(run, run.learner.parameters)
    run.ledger.spend(run.ledger.left - run.ledger.shares.after_learning)
    run.learner.critic.network.steps = run.ledger.taken  # so that its rollouts are long
    run.propose("learned", run.learner.parameters)
    course.play(run, course.fall_back)
    assert run.favourite == "peak" and run.learner.theta[0, -2] == 50


@pytest.mark.parametrize("size", [1e12, np.nan])
def test_a_critic_that_has_diverged_begins_again(size):
    run = begun(Config(steps=6_000, critic="network"), Sorter)
    steps = iterations(run)
    next(steps)
    run.learner.critic.network.features.prior += size
    assert next(steps).evaluation.td_error < 1


@pytest.mark.full_features
@pytest.mark.iterations(None)
def test_inputs_that_no_action_moves_keep_their_values_under_shared_seeds():
    run = begun(Config(steps=24_000, copies=32), Sorter)
    run.learner.critic.network.regimes.see_errors = lambda *_: None  # it keeps the long trace
    assert max(float(each.evaluation.td_error) for each in iterations(run)) < 0.7
