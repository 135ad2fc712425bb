"""Models written as code."""

import itertools
from collections import namedtuple

import numpy as np
import pytest

from nbwpg_torch import InputError, from_function, read_mdp, solve, train, write_mdp

Shelf = namedtuple("Shelf", "stock season")


def shop(state, order):
    stock = min(state.stock + order, 5)
    for demand in range(4):
        left = max(stock - demand, 0)
        reward = 4 * (stock - left) - order - 2 * (order > 0) - 0.3 * left
        yield 1 / 4, Shelf(np.int64(left), "dry" if state.season == "wet" else "wet"), reward


def test_states_are_found_named_and_keep_their_components():
    mdp = from_function(Shelf(0, "wet"), lambda state: range(6 - state.stock), shop)
    solution = solve(mdp)
    assert solution.gain == pytest.approx(2.990625)
    assert (
        solution.policy["Shelf(stock=1, season='dry')"] == solution.policy[Shelf(1, "dry")] == "4"
    )
    write_mdp(mdp, "copy.csv")
    for model in (mdp, read_mdp("copy.csv")):
        assert sorted(model.coordinates.tolist()) == [[s, k] for s in range(6) for k in range(2)]


@pytest.mark.iterations(20)
def test_a_network_sees_the_components_and_the_masks():
    mdp = from_function(Shelf(0, "wet"), lambda state: range(6 - state.stock), shop)
    result = train(mdp, critic="network", steps=15_000)
    assert result.summary["exact"]["gain"] > 0.95 * 2.990625
    assert result.act(Shelf(5, "dry")) == "0"
    assert next(result.policy.parameters()).shape[1] == 2


def test_rates_and_costs_give_the_m_m_1_queue():
    def jumps(jobs, _):
        return [(1, min(jobs + 1, 60), 0, jobs), (2, max(jobs - 1, 0), 0, jobs)]

    mdp = from_function(0, lambda _: ["serve"], jumps, rates=True, cost=True)
    assert (solve(mdp).gain, mdp.is_cost) == (pytest.approx(-1), True)


def test_a_fourth_item_is_a_duration():
    mdp = from_function(None, lambda _: (1, 4), lambda _, time: [(1, None, time + 1, time)])
    assert (solve(mdp).gain, solve(mdp).policy) == (2, {"None": "1"})


def test_states_that_print_alike_stay_apart_and_the_impossible_is_not_followed():
    mdp = from_function(1, lambda _: [0], lambda s, _: [(1, "1" if s == 1 else 1, 0), (0, 99, 0)])
    assert mdp.states == ("1", "'1'")


@pytest.mark.parametrize(
    ("actions", "outcomes", "reason"),
    [
        ([0], lambda s, _: [(1, s + 1, 0)], "More than 1,000 states.*put a cap on it"),
        ([0], lambda s, _: ((0.5**n, n, 0) for n in itertools.count(1)), "More than 1,000 states"),
        ([0], lambda s, _: itertools.repeat((0, 0, 0)), "Cut off their tail"),
        ([], None, "State '0' has no action"),
        ([0, 0], lambda s, _: [(1, s, 0)], "lists it twice"),
        ([0], lambda s, _: [], "action '0': it has no outcomes"),
        ([0], lambda s, _: None, "returned None"),
        ([0], lambda s, _: [(1, [s], 0)], "hashable state"),
        ([0], lambda s, _: [((s,), 1, 0)], r"must be \(probability, next_state"),
        ([0], lambda s, _: [(0.9, s, 0)], "sum to 0.9"),
        ([0], lambda s, _: [(0.5, s, 0, 1), (0.5, s, 0)], "fourth item"),
    ],
)
def test_faults_are_named(actions, outcomes, reason):
    with pytest.raises(InputError, match=reason):
        from_function(0, lambda _: actions, outcomes, most_states=1_000)
