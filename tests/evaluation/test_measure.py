"""Measurements of fixed policies, against exact values."""

from dataclasses import replace

import numpy as np
import pytest
from gymnasium.spaces import Box
from gymnasium.wrappers import TimeLimit
from support import Scripted, problem

from benchmarks.known import Simulated, generated
from nbwpg_torch import MDP
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.evaluation import playing
from nbwpg_torch.evaluation.evaluate import Budget, evaluate
from nbwpg_torch.evaluation.measurement import UNBOUNDED
from nbwpg_torch.mdp.exact import evaluation
from nbwpg_torch.policies.policy import Policy


class First(Policy):
    """It always takes action 0."""

    def __init__(self, spaces):
        self._spaces = spaces

    def choose(self, at, random):
        return np.zeros((len(at.mask), 1), int), np.zeros(len(at.mask))

    def chances(self):
        states, actions = self._spaces.observation_size, self._spaces.action_count
        return np.eye(actions)[None, None, [0] * states] if self._spaces.is_finite else None


def measured(env, steps, seeds=(0,), traits=None, surprises=(), **source):
    opened = open_problem(Source(**source), env).with_traits(traits or Traits())
    budgets = (Budget(steps, [seed], surprises=surprises) for seed in seeds)
    found = [evaluate(opened, {"": First(opened.spaces)}, x).measurements[""] for x in budgets]
    assert all(each.steps <= steps for each in found)
    return found


def coverage(records, truth):
    assert not any(record.doubt for record in records)
    ends = {name: np.transpose([getattr(x, name).interval for x in records]) for name in truth}
    return min(np.mean((ends[k][0] <= value) & (value <= ends[k][1])) for k, value in truth.items())


def exact(mdp):
    values = evaluation.evaluate(mdp, np.eye(mdp.shape[1])[None, [0] * mdp.shape[0]])
    return {"gain": values.gain[0], "bias": values.bias[0]}


def queue(up, size=30):
    moves = ((1, up), (-1, 1 - up))
    return MDP.from_outcomes(
        (n, 0, min(max(n + d, 0), size - 1), p, -n) for n in range(size) for d, p in moves
    )


def as_vectors(mdp, **options):
    return lambda: Simulated(mdp, np.arange(float(len(mdp.states)))[:, None], **options)


@pytest.mark.parametrize(("show", "method"), [(lambda mdp: mdp, "chain"), (as_vectors, "long-run")])
def test_intervals_allow_for_warm_up_and_autocorrelation(show, method):
    """Treated as independent, a queue's steps would give a quarter of the width."""
    records = measured(show(queue(0.25)), 8_000, range(20))
    assert {record.method for record in records} == {method}
    assert coverage(records, exact(queue(0.25))) >= 0.9
    widths = [np.ptp(record.gain.interval) for record in records]
    assert np.median(widths) < 8 * np.std([record.gain.estimate for record in records])


@pytest.mark.parametrize("show", [lambda mdp: mdp, as_vectors])
def test_the_bias_is_weighted_by_time(show):
    """A quick state that pays takes turns with a slow one that does not."""
    mdp = MDP.from_outcomes([(0, 0, 1, 1, 20), (1, 0, 0, 1, 0)])
    mdp = replace(mdp, duration=np.array([1.0, 9.0]))
    timed = {} if show(mdp) is mdp else {"duration_key": "hours"}
    (record,) = measured(show(mdp), 4_000, **timed)
    assert coverage([record], {"gain": 2, "bias": 0.9 * 18}) == 1
    assert record.bias.estimate == pytest.approx(0.9 * 18, abs=1)  # by steps, it would be 9


@pytest.mark.parametrize(("show", "error"), [(lambda mdp: mdp, 1e-6), (as_vectors, 0.1)])
def test_a_periodic_chain_s_bias_is_averaged_over_its_period(show, error):
    (record,) = measured(show(problem("printer-mail")), 8_000)
    assert (record.gain.estimate, record.bias.estimate) == pytest.approx((1, -2), abs=error)


@pytest.mark.parametrize("seed", range(2))
def test_where_every_episode_ends_the_bias_is_the_total_reward(seed):
    make = generated("episodic", seed)
    records = measured(make, 2_000, range(20))
    assert all(record.episodic and record.gain.estimate == 0 for record in records)
    assert coverage(records, {"bias": exact(make().mdp)["bias"]}) >= 0.85


def test_a_cost_too_rare_to_be_met_still_widens_the_interval():
    mdp = MDP.from_outcomes([(0, 0, 0, 0.9995, 0), (0, 0, 0, 0.0005, -2_000)])
    warned, unwarned = (measured(mdp, 2_000, range(40), surprises=s) for s in ([(2_000, 0)], ()))
    assert coverage(warned, {"gain": -1}) >= 0.95
    assert coverage(unwarned, {"gain": -1}) < 0.8


def test_copies_that_share_a_series_do_not_vouch_for_each_other():
    series = np.random.default_rng(0).random((50_000, 2))
    make = as_vectors(queue(0.2), series=series)
    (record,) = measured(make, 8_000)
    assert coverage([record], exact(queue(0.2))) == 1
    assert np.ptp(record.gain.interval) > 0.05


def test_copies_that_differ_only_in_their_durations_all_count():
    mdp = MDP.from_outcomes([(0, 0, 0, 0.5, 1), (0, 0, 0, 0.5, 1)])
    mdp = replace(mdp, duration=np.array([1, 1.9]))
    (record,) = measured(lambda: Simulated(mdp), 4_000, duration_key="hours")
    assert 0.67 < record.gain.interval[0] < 1 / 1.45 < record.gain.interval[1] < 0.71


def test_wide_observations_are_collected_in_pieces_and_a_growing_one_is_still_named(monkeypatch):
    def make():
        mdp = queue(0.6, 1_000)
        return Simulated(mdp, np.arange(1_000.0)[:, None] * (np.arange(300) == 9))

    (whole,) = measured(make, 2_000)
    monkeypatch.setattr(playing, "_MOST_ENTRIES", 50_000)
    (pieces,) = measured(make, 2_000)
    assert (pieces.as_json(), pieces.warnings) == (whole.as_json(), whole.warnings)
    assert whole.doubt == "growing" and "observation[9] still did" in whole.warnings[0]


def year(limit=None):
    def rule(t, *_):
        angle = 2 * np.pi * t / 1_500
        return [np.cos(angle), np.sin(angle)], np.cos(angle) - 1 + noise.normal(0, 0.1), False

    noise = np.random.default_rng(0)
    env = Scripted(rule, Box(-1, 1, (2,)), first=[1, 0])
    return TimeLimit(env, limit) if limit else env


def test_a_season_is_measured_over_whole_episodes():
    (record,) = measured(lambda: year(1_500), 3_500, traits=Traits(time_limit=1_500))
    assert (record.method, record.doubt) == ("whole-episodes", None)
    assert coverage([record], {"gain": -1, "bias": 0}) == 1
    assert np.ptp(record.gain.interval) < 0.1


@pytest.mark.parametrize(
    ("env", "steps", "traits", "cause"),
    [
        (year, 3_500, Traits(), "drifting"),
        (lambda: Simulated(queue(0.5, 50), limit=50), 10_000, Traits(time_limit=50), "time-limit"),
        (as_vectors(queue(0.5, 50), limit=50), 10_000, Traits(time_limit=50), "time-limit"),
        (queue(0.6, 2_000), 4_000, Traits(), "growing"),
        (queue(0.49, 100), 4_000, Traits(), "slow"),
        (
            as_vectors(queue(0.2)),
            4_000,
            Traits(longest_episode=300, latest_ending=300),
            "long-episodes",
        ),
        (queue(0.2), 30, Traits(), "few-steps"),
        (generated("replayed", 0), 200, Traits(time_limit=3_000, replays=True), "part-of-series"),
        (
            as_vectors(
                MDP.from_outcomes([(0, 0, 0, 0.998, 1), (0, 0, 1, 0.002, 1), (1, 0, 1, 1, 0)]),
                ends=True,
                limit=100,
            ),
            8_000,
            Traits(time_limit=100),
            "time-limit",
        ),
    ],
)
def test_what_cannot_be_measured_is_not_settled_and_names_its_cause(env, steps, traits, cause):
    (record,) = measured(env, steps, traits=traits)
    assert record.doubt == cause
    assert record.gain.interval == record.bias.interval == [-UNBOUNDED, UNBOUNDED]
