"""Finding a start that is left for good, and the care that its first steps then get."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.internals import batch_policy
from benchmarks.problems.horizons import Blurred, problem_named
from nbwpg_torch import train
from nbwpg_torch.actor_critic.critics.network.transience import Transience, evened
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.policies.network import EXPLORED, ExploringPolicy
from nbwpg_torch.policies.policy import Situation

AGES = np.arange(401)
WALK = np.random.default_rng(0).integers(-1, 2, 401)
COURSES = {
    "built": np.minimum(AGES // 3, 6),
    "grown": np.where(AGES < 20, AGES // 2, 10 + (WALK > 0)),
    "runaway": AGES,
    "recurring": AGES % 4,
    "still": 0 * AGES,
}


def seen(*names, progress=0.5, mixing_time=10):
    random, found = np.random.default_rng(1), Transience()
    for name in names:
        course = (COURSES[name] + random.uniform(-0.2, 0.2, 401))[:, None]
        columns = dict.fromkeys(Steps._fields, AGES[:-1])
        steps = Steps(**columns | {"observation": course[:-1], "next_observation": course[1:]})
        found.see(steps, random.uniform(-0.2, 0.2, (32, 1)), progress, mixing_time)
    return found.left_behind, found.one_way


@pytest.mark.parametrize(
    ("names", "left_behind", "one_way"),
    [
        (["built"], [0], [0]),
        (["grown"], [0], []),
        (["runaway"], [], []),
        (["recurring"], [], []),
        (["still"], [], []),
        (["built", "still"], [0], [0]),  # a policy that has stopped building must try it again
        (["built", "recurring", "built"], [], []),
    ],
)
def test_only_an_input_that_settles_far_away_is_left_behind(names, left_behind, one_way):
    assert seen(*names) == (left_behind, one_way)


def test_the_first_policies_can_fill_a_queue_without_leaving_it_behind():
    assert [seen(name, progress=0.05)[0] for name in ("grown", "built")] == [[], [0]]


def test_a_server_that_goes_round_and_then_stops_has_not_moved_one_way():
    course, found = np.where(AGES < 60, AGES % 3, 2.0)[:, None], Transience()
    columns = dict.fromkeys(Steps._fields, AGES[:-1])
    steps = Steps(**columns | {"observation": course[:-1], "next_observation": course[1:]})
    found.see(steps, np.zeros((4, 1)), 0.05, 10)
    assert found.left_behind == []


def test_a_rare_state_weighs_by_the_root_of_its_rarity():
    weights = evened(np.repeat([0.0, 1.0], [10, 1000])[:, None])
    assert (weights.mean(), weights[0] / weights[-1]) == pytest.approx((1, 10))
    assert (evened(np.zeros((5, 0))) == 1).all()


def test_a_sure_policy_explores_early_and_marks_those_steps():
    env, count = Blurred("build-out"), 200_000
    spaces = Spaces(env.observation_space, env.action_space)
    actor = SimpleNamespace(acting=lambda theta: lambda x: np.tile([50.0, 0.0], (len(x), 1)))
    policy = ExploringPolicy(SimpleNamespace(actor=actor, theta=[0]), spaces, draws=True)
    ages, mask = np.repeat([0, 5000], count // 2), np.ones((count, 2), bool)
    at = Situation(spaces, np.zeros((count, 3)), mask, ages, ages, ~mask[:, 0], None)
    actions, log_probs = policy.choose(at, np.random.default_rng(0))
    assert (log_probs[actions[:, 0] == 1] == EXPLORED).all()
    assert actions[ages == 0].sum() > 100 > 5 > actions[ages > 0].sum()


@pytest.mark.iterations(50)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_single_first_choice_gets_enough_starts():
    result = train(problem_named("B3"), steps=100_000)
    assert result.summary["regime"] == "transient"
    assert Blurred("B3").worth(batch_policy(result.act)).bias > -3
