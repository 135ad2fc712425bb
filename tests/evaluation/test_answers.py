"""Verdicts, rounds and scenarios, on problems whose answers are known in closed form."""

import json
import math
import random
import shlex
import signal
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from support import begun

from nbwpg_torch import InputError, compare, from_function, solve, train, tuning
from nbwpg_torch.evaluation import answers, playing
from nbwpg_torch.evaluation.estimators.estimate import Estimate
from nbwpg_torch.evaluation.measurement import Figure, Measurement
from nbwpg_torch.improve.choosing import leads_overall
from nbwpg_torch.runs import stages
from nbwpg_torch.runs.analysis import comparison
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Run

pytestmark = [
    pytest.mark.iterations(8),
    pytest.mark.usefixtures("no_pictures"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


class Stalls(gymnasium.Env):
    """Each of two stalls has its own noise, which no pairing removes. The second pays `extra`."""

    observation_space, action_space = Box(0, 1, (1,)), Discrete(2)

    def __init__(self, extra=0.0, noise=1.0, made=None):
        self.extra, self.noise, self.made = extra, noise, made

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, stall):
        *noise, seen = self.np_random.random(3)
        pay = 10 + stall * self.extra + self.noise * (2 * noise[stall] - 1)
        return np.float32([seen]), pay, False, False, {}


class Queue(gymnasium.Env):
    observation_space, action_space = Box(0, np.inf, (1,)), Discrete(2)

    def __init__(self, arrivals=0.2):
        self.arrivals = arrivals

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.jobs = 0
        return np.float32([0]), {}

    def step(self, is_fast):
        arrives, leaves = self.np_random.random(2) < (self.arrivals, 0.9 if is_fast else 0.4)
        self.jobs = max(self.jobs + int(arrives) - int(leaves), 0)
        return np.float32([self.jobs]), -self.jobs - 2.0 * is_fast, False, False, {}


def first(_):
    return 0


def second(_):
    return 1


RULES = {"first": first, "second": second}


@pytest.mark.parametrize(("extra", "verdict"), [(0.2, "better"), (-0.2, "worse"), (0.0, "same")])
def test_rounds_go_on_until_the_answer_is_clear(monkeypatch, extra, verdict):
    monkeypatch.setattr(comparison, "STEPS", 400)
    settings = {"env_kwargs": {"extra": extra, "noise": 4.0 if extra else 1.0}}
    brief = compare(Stalls, RULES, steps=400, **settings)["second"]
    assert brief["verdict"] == "unclear"
    assert brief["steps_to_decide"] >= 800
    found = compare(Stalls, RULES, **settings)["second"]
    low, high = found["difference"]["interval"]["gain"]
    assert (found["verdict"], found["steps_to_decide"]) == (verdict, None)
    assert low < extra < high


def test_looking_five_times_seldom_finds_a_difference_that_is_not_there(monkeypatch):
    """With intervals a tenth as wide it often does, so the count can tell."""
    monkeypatch.setattr(comparison, "STEPS", 200)
    monkeypatch.setattr(answers, "_GROWTH", (1, 1))

    def false_alarms():
        runs = (compare(Stalls, RULES, seed=k, env_kwargs={"noise": 9}) for k in range(8))
        return sum(run["second"]["verdict"] in ("better", "worse") for run in runs)

    assert false_alarms() <= 1
    monkeypatch.setattr(answers, "_caution", lambda *_: 0.1)
    assert false_alarms() >= 4


@pytest.mark.parametrize(("most", "rounds"), [(300, 1), (2_000, 2), (10**6, 5)])
def test_all_the_rounds_together_may_miss_the_truth_one_time_in_twenty(monkeypatch, most, rounds):
    budgets, evaluate_runs = [], answers.evaluate_runs

    def noted(problem, policies, budget, rivals):
        budgets.append(budget)
        return evaluate_runs(problem, policies, budget._replace(steps=200), rivals)

    monkeypatch.setattr(comparison, "STEPS", 200)
    monkeypatch.setattr(answers, "evaluate_runs", noted)
    monkeypatch.setattr(answers, "most_steps", lambda _: most)
    monkeypatch.setattr(answers, "_wanted", lambda *_: np.inf)
    compare(Stalls, RULES)
    assert len(budgets) == rounds
    assert max(budget.steps for budget in budgets) <= most
    chances = [math.erfc(1.96 * budget.caution / 2**0.5) for budget in budgets]
    assert sum(chances) == pytest.approx(0.05, rel=1e-3)


def test_the_command_that_an_unclear_answer_gives_decides_it(nbwpg):
    rules = (f"{__file__}:{name}" for name in RULES)
    flags = "--env", f"{__file__}:Stalls", "--env-kwargs", "extra=0.2", "noise=4", "made=a b"
    said = nbwpg("compare", *rules, *flags, "--steps", 400).out
    assert "not clearly better" in said
    _, *words = shlex.split(said.splitlines()[-1])
    assert "made=a b" in words
    assert "% more than" in nbwpg(*words).out


def test_a_rule_that_is_unstable_in_a_scenario_is_worse_there(nbwpg):
    rules = [f"{__file__}:second", f"{__file__}:first"]
    flags = "--env", f"{__file__}:Queue", "--steps", 8000, "--scenario", "arrivals=0.6"
    found = json.loads(nbwpg("compare", *rules, *flags, "--json").out)[rules[1]]
    (there,) = found["scenarios"]
    assert (found["verdict"], there["verdict"], there["settled"]) == ("better", "worse", False)
    assert there.keys() - found.keys() == {"arguments"}
    said = nbwpg("compare", *rules, *flags[:4], "--env-kwargs", "arrivals=0.6").out
    assert "since it seems to be unstable" in said


def test_a_run_measures_its_scenarios_within_its_budget_and_shows_them(nbwpg):
    flags = "--env", f"{__file__}:Stalls", "--env-kwargs", "extra=2", "--steps", 12_000
    scenarios = "--scenario", "extra=-3", "made=hunter2", "--scenario", "extra=1,noise=0.5"
    said = nbwpg("train", *flags, "--baseline", f"{__file__}:first", *scenarios, "--run-dir", "run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["env_steps"] <= 12_000
    assert "extra=1 noise=0.5" in said.out
    assert [round(x["estimate"]["gain"]) for x in summary["scenarios"]] == [7, 11]
    assert [x["verdict"] for x in summary["baseline"]["scenarios"]] == ["worse", "better"]
    assert nbwpg("train", "--resume", "run").status == 0
    assert json.loads(Path("run/summary.json").read_text())["scenarios"] == summary["scenarios"]

    nbwpg("report", "run", "--currency", "$", "--period", "Weeks", "--title", "<Stalls>")
    page = Path("run/report.html").read_text()
    assert all(x in page for x in ("&lt;Stalls&gt;", "extra=-3", "test_answers.py:first"))
    assert (
        f"52 weeks, that is an improvement of ${52 * summary['baseline']['difference']['gain']:.3g}"
        in page
    )
    assert "hunter2" not in page
    flags = "--episodes", 2, "--max-steps", 10, "--scenario", "extra=5"
    found = json.loads(nbwpg("evaluate", "run", *flags, "--json").out)
    assert found["scenarios"][0]["gain"] == pytest.approx(15, abs=0.1)
    assert "extra=5" in nbwpg("evaluate", "run", *flags).out


@pytest.mark.parametrize(
    ("env", "settings", "words"),
    [
        (Stalls, {"scenarios": [{"scale": 2}]}, "Cannot try scale=2"),
        (Stalls, {"scenarios": ["scale"]}, "a list of arguments"),
        (Stalls, {"vary": {"scale": (1, 2)}}, "Cannot try scale=1"),
        ("lost-sales", {"scenarios": [{"lead": 3}]}, "changes the states or the actions"),
        ("B1", {"vary": {"x": (1, 2)}}, "not a table"),
    ],
)
def test_a_mistake_in_them_is_refused_before_anything_is_stored(env, settings, words):
    with pytest.raises(InputError, match=words):
        train(env, steps=5000, run_dir="run", **settings)
    assert not Path("run").exists()


def test_training_over_a_range_serves_the_range_and_is_measured_as_it_is():
    """The second stall loses 1 as it is, and gains 2 on average over the range."""
    drawn = []

    def stalls(extra=-1.0):
        drawn.append(extra)
        return Stalls(extra)

    results = [train(stalls, steps=6000, vary={"extra": (0.0, 4)}) for _ in range(2)]
    inside = [x for x in drawn if x > 0 and x != 4]
    assert len(set(inside)) > 20
    assert np.mean(inside) == pytest.approx(2, abs=0.5)
    assert results[0].summary["estimate"]["gain"] == pytest.approx(9, abs=0.2)
    assert results[0].summary["estimate"] == results[1].summary["estimate"]
    assert train("lost-sales", steps=4000, vary={"mean": (4.0, 6)}).summary["env_steps"] <= 4000


@pytest.mark.parametrize(
    ("vary", "copies", "sharing"), [(None, 128, 8), ({"mean": (4.0, 6)}, 32, 1)]
)
def test_a_range_is_learned_from_few_copies_that_each_draw_their_own(vary, copies, sharing):
    run = begun(Config(env="lost-sales", critic="network", steps=3_000_000, vary=vary))
    sampling = run.learner.rollouts.sampling(3_000_000)
    assert (sampling.copies, sampling.group_on_offer) == (copies, sharing)


class Careless(Stalls):
    """Both stalls share their noise, which comes from a generator of the whole process."""

    def __init__(self, draw, seeding=None):
        self.draw, self.seeding = {"random": random, "numpy": np.random}[draw], seeding

    def reset(self, *, seed=None, options=None):
        if self.seeding:
            self.draw.seed(self.seeding)
        return super().reset(seed=seed)

    def step(self, stall):
        return np.float32([self.draw.random()]), 9 * self.draw.random() + stall, False, False, {}


@pytest.mark.parametrize("seeding", [None, 42])
@pytest.mark.parametrize("draw", ["random", "numpy"])
def test_a_model_that_draws_from_shared_generators_is_repeatable_and_paired(draw, seeding):
    before = random.getstate(), np.random.get_state()[1].tolist()
    settings = {"steps": 2000, "env_kwargs": {"draw": draw, "seeding": seeding}}
    found, again, other = (compare(Careless, RULES, seed=k, **settings) for k in (0, 0, 1))
    assert found == again
    assert found["first"]["gain"] != other["first"]["gain"]
    assert found["second"]["difference"]["gain"] == pytest.approx(1, abs=1e-9)
    assert not found["first"]["warnings"]
    assert before == (random.getstate(), np.random.get_state()[1].tolist())


def test_with_no_budget_a_run_learns_on_while_it_may_yet_beat_the_rule(monkeypatch):
    monkeypatch.setattr(tuning, "VECTOR_BUDGET", 3000)
    afresh, begin = [], Run.begin_afresh

    def checked(run, steps):
        learned = run.learner.theta
        begin(run, steps)
        assert run.learner.theta.equal(run.learner.first.theta)
        assert run.candidates["finished"].theta.equal(learned)
        assert not run.learner.theta.equal(learned)
        afresh.append(steps)

    monkeypatch.setattr(Run, "begin_afresh", checked)

    def run(extra, rule, **settings):
        arguments = {"extra": extra, "noise": 3.0}
        return train(
            Stalls, env_kwargs=arguments, baseline=rule, critic="network", **settings
        ).summary

    plain, subtle = run(3.0, first), run(0.25, first, run_dir="run")
    assert (plain["baseline"]["verdict"], subtle["baseline"]["verdict"]) == ("better", "better")
    assert plain["stages"]["learn"] < 3000 < subtle["stages"]["learn"]
    assert afresh[0] == 9000
    assert json.loads(Path("run/config.json").read_text())["config"]["steps"] >= subtle["env_steps"]
    again = train(Stalls, baseline=first, resume="run").summary
    assert (again["env_steps"], again["estimate"]) == (subtle["env_steps"], subtle["estimate"])
    assert run(0.25, first)["estimate"] == subtle["estimate"]
    assert run(0.25, first, steps=3000)["env_steps"] <= 3000


def test_a_signal_stops_an_open_ended_measurement_and_resuming_plays_it_again(monkeypatch):
    monkeypatch.setattr(tuning, "VECTOR_BUDGET", 3000)
    settings, answer, seen = {"env_kwargs": {"extra": 3.0}, "baseline": first}, stages.answer, []

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        seen.append(answer(*arguments))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(stages, "answer", interrupted)
        train(Stalls, run_dir="run", **settings)
    assert not seen and not Path("run/summary.json").exists()
    assert train(Stalls, resume="run", **settings).summary["baseline"]["verdict"] == "better"


@pytest.mark.parametrize(("extra", "is_close"), [(0.1, True), (5.0, False)])
def test_a_given_budget_goes_to_measuring_only_if_the_answer_needs_it(extra, is_close):
    env = partial(Stalls, extra, noise=5.0)
    found = train(env, baseline=first_stall, steps=100_000, critic="network").summary
    assert found["env_steps"] <= 100_000 and found["stages"]["pilot"] == 2_000
    assert found["stages"]["measure"] == pytest.approx(34_000 if is_close else 14_000, rel=0.02)


def test_a_run_that_stops_after_its_pilot_keeps_the_shares_that_it_found(monkeypatch):
    env, replan = partial(Stalls, 0.1, noise=5.0), Run.replan

    def stop_after_the_pilot(run, *arguments):
        replan(run, *arguments)
        if run.needs:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Run, "replan", stop_after_the_pilot)
        train(env, start_from=first_stall, steps=100_000, critic="network", run_dir="run")
    found = train(env, start_from=first_stall, resume="run").summary
    assert found["env_steps"] <= 100_000 and found["stages"]["pilot"] == 2_000
    assert found["stages"]["choose"] + found["stages"]["measure"] > 30_000  # of 20,000 at first


def first_stall(seen):
    return 0


@pytest.mark.parametrize("copies", [None, 3])
def test_a_measurement_too_long_to_hold_is_summed_and_stays_true(copies, monkeypatch):
    def measured():
        return compare(Queue, {"slow": lambda jobs: 0}, steps=60_000, copies=copies)["slow"]

    whole = measured()
    monkeypatch.setattr(playing, "MOST_MEASURED", 50_000)
    monkeypatch.setattr(playing, "_MOST_ENTRIES", 3_000)  # so that pieces end within a sum
    summed = measured()
    assert summed["gain"] != whole["gain"]
    up, down = 0.2 * 0.6, 0.8 * 0.4

    def outcomes(jobs, action):
        for chance, to in (
            (up, min(jobs + 1, 60)),
            (down, max(jobs - 1, 0)),
            (1 - up - down, jobs),
        ):
            yield chance, to, -to

    truth = solve(from_function(0, lambda jobs: [0], outcomes))
    for name in ("gain", "bias"):
        low, high = summed["interval"][name]
        assert low < getattr(truth, name) < high
    assert np.ptp(summed["interval"]["gain"]) < 1.5 * np.ptp(whole["interval"]["gain"])


def test_two_trials_together_can_show_a_lead_that_neither_shows_alone():
    def trial(ahead, error, steps=1_000):
        ours, theirs = (
            Measurement(gain=Figure.of(x), bias=Figure.of(x), method="long-run", steps=steps)
            for x in (Estimate(np.full(3, 9 + ahead), variance=error**2), Estimate(np.full(3, 9.0)))
        )
        return ours, theirs

    assert not leads_overall(trial(1.5, 1)) and leads_overall(trial(1.5, 1), trial(1.5, 1))
    assert not leads_overall(trial(1.9, 1), trial(0.8, 1))  # 1.35 is under 2 / sqrt(2)
    assert leads_overall(trial(0.1, 1), trial(1.2, 0.5, 4_000))  # 0.98 is over 2 / sqrt(5)
