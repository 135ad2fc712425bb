"""Every way of building an MDP gives a valid one, or names the cause."""

from dataclasses import replace

import numpy as np
import pytest

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import MDP

LOOP = [(0, 0, 1, 1, 2), (1, 0, 0, 1, 3)]
NAMES = {"states": ["dry", "wet"], "actions": ["wait"]}


def with_probabilities(values):
    return MDP.from_outcomes([(0, 0, 0, p, reward) for reward, p in enumerate(values)])


def test_outcomes_are_sorted_and_kept_apart_and_impossible_ones_dropped():
    rows = [(1, 0, 0, 1, 7), (0, 1, 1, 0.25, 4), (0, 1, 0, 0, 9), (0, 1, 1, 0.75, 8)]
    mdp = MDP.from_outcomes(rows)
    assert mdp.pair.tolist() == [1, 1, 2]
    assert mdp.reward.tolist() == [4, 8, 7]
    assert mdp.available.tolist() == [[False, True], [True, False]]
    assert mdp.expected_reward[0, 1] == 7


@pytest.mark.parametrize(
    "values", [[0.333] * 3, [np.float32(1 / 3)] * 3, [0.167] * 6, [0.063, 0.938], [1 - 1e-7]]
)
def test_rounded_probabilities_are_renormalised_once(values):
    mdp = with_probabilities(values)
    assert mdp.probability.sum() == pytest.approx(1, abs=1e-15)
    assert replace(mdp).probability.tolist() == mdp.probability.tolist()


@pytest.mark.parametrize(
    "values", [[0.9], [0.7, 0.29], [0.999], [0.999, 0.0001], [0.0099] * 100, [0.6, 0.6], [0]]
)
def test_mistaken_sums_are_refused(values):
    with pytest.raises(InputError, match=f"sum to {sum(values):g},"):
        with_probabilities(values)


@pytest.mark.parametrize(
    ("outcomes", "options", "message"),
    [
        ([], {}, "one or more outcomes"),
        ([(0, 0, 0, 1)], {}, "next state, probability, reward"),
        ([("dry", "wait", "dry", 1, 0)], {}, "real numbers"),
        ([(0, 0, 0.5, 1, 0)], {}, "state index 0.5"),
        ([(0, -1, 0, 1, 0)], {}, "action index -1"),
        ([*LOOP, (0, 1, 0, 1, 0)], NAMES, "action index 1 .* from 0 to 0"),
        (LOOP[:1], NAMES, "'wet' has no action"),
        ([*LOOP, (1, 0, 0, -0.5, 0)], NAMES, "'wet', action 'wait'.*negative"),
        ([*LOOP, (1, 0, 0, np.nan, 0)], NAMES, "'wet', action 'wait'.*not a number"),
        ([(0, 0, 0, 1, np.inf)], {}, "reward inf is not finite"),
        (LOOP, {"states": ["x", "x"]}, "Two states are named 'x'"),
        (LOOP, {"states": ["x", ""]}, "name is empty"),
        (LOOP, {"start": 2}, "start index 2"),
        (LOOP, {"start": [0.5, 0.4]}, "sum to 0.9"),
        (LOOP, {"start": [1.5, -0.5]}, "start probability -0.5"),
        (LOOP, {"start": [1.0]}, "2 states"),
        ([(0, 0, 1e12, 1, 0)], {}, "Too many states"),
    ],
)
def test_faults_are_named(outcomes, options, message):
    with pytest.raises(InputError, match=message):
        MDP.from_outcomes(outcomes, **options)


def test_the_plain_constructor_validates_too():
    with pytest.raises(InputError, match=r"sum to 0\.5"):
        replace(MDP.from_outcomes(LOOP), probability=np.array([1, 0.5]))


def test_choosing_the_start():
    mdp = MDP.from_outcomes(LOOP, np.int64(0), **NAMES)
    assert mdp.starting_at("wet").start.tolist() == [0, 1]
    assert mdp.start.tolist() == [1, 0]
    with pytest.raises(InputError, match=r"no state 'damp'.*'dry', 'wet'"):
        mdp.starting_at("damp")
