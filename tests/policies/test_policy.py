"""Every kind of policy goes through the one evaluation, and obeys the masks there."""

from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Box, MultiDiscrete
from written import Tank

from nbwpg_torch import load_policy, train
from nbwpg_torch.envs.source import Source, open_problem
from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.evaluation.evaluate import Budget, evaluate
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.listed import listed_policy
from nbwpg_torch.policies.policy import RandomPolicy, Situation, TablePolicy
from nbwpg_torch.policies.transfer import TransferredPolicy

pytestmark = [pytest.mark.iterations(15), pytest.mark.usefixtures("no_pictures")]


def from_file(problem):
    Path("rule.csv").write_text("state,action\n0,0\n1,1\n2,1\n")
    return listed_policy(Path("rule.csv"), problem, "rule.csv")


def trained(**settings):
    train(Tank, steps=3_000, run_dir="run", **settings)
    return load_policy("run")


KINDS = {  # each with its gain. The tank itself fails on a forbidden action.
    "function": (lambda problem: FunctionPolicy(lambda level: int(level > 0), problem, ""), 1),
    "file": (from_file, 1),
    # It would rather drain at every level, and fills only where the mask forbids that.
    "table": (lambda _: TablePolicy(np.tile([1e-30, 1, 0], (1, 1, 3, 1))), 1),
    "trained table": (lambda _: trained(), 1),
    "trained network": (lambda x: TransferredPolicy(trained(critic="network"), x, ""), 1),
    "random": (lambda _: RandomPolicy(), 4 / 7),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_it_earns_its_known_gain_alone_and_beside_another(kind):
    problem, (make, gain) = open_problem(Source(), Tank), KINDS[kind]
    policy = {kind: make(problem)}
    for policies in (policy, {"other": RandomPolicy()} | policy):
        low, high = evaluate(problem, policies, Budget(4_000)).measurements[kind].gain.interval
        assert gain - 0.1 < low - 1e-6 < gain < high + 1e-6 < gain + 0.1


@pytest.mark.parametrize("masked", [False, True])
def test_random_actions_are_uniform_among_those_allowed(masked):
    spaces = Spaces(Box(0, 1, (1,)), MultiDiscrete([3, 4]), View("numbers", "axes"))
    mask = np.tile(np.array([1, 0, 1, 0, 1, 1, 1], bool) | (not masked), (6000, 1))
    at = Situation(spaces, None, mask, None, None, None, None)
    rows, _ = RandomPolicy().choose(at, np.random.default_rng(0))
    for chosen, allowed in zip(rows.T, np.split(mask[0], [3]), strict=True):
        shares = np.bincount(chosen, minlength=len(allowed)) / len(rows)
        np.testing.assert_allclose(shares, allowed / allowed.sum(), rtol=0.1)


def test_the_usual_masks_read_at_once_are_those_read_one_by_one():
    reader = Spaces(Box(0, 1, (1,)), MultiDiscrete([2, 2]), View("numbers", "axes")).masks
    infos = [{"action_mask": [[True, False], [k > 0, True]], "lost": k} for k in range(2)]
    assert reader.of_usual(infos).tolist() == [reader.available(0, x).tolist() for x in infos]
    dead_end = {"action_mask": [[False, False], [True, True]], "lost": 0}
    for other in (dead_end, {"lost": 0}, None, infos[0] | {"valid_action_mask": [0, 1, 0, 1]}):
        assert reader.of_usual([infos[0], other]) is None
