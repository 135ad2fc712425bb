"""Each way of reducing noise, with nothing weakened. Most other tests shorten the critic's fit."""

from functools import partial

import numpy as np
import pytest

from benchmarks import plain
from nbwpg_torch import solve, train
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import CrissCross, LostSales

pytestmark = [pytest.mark.full_features, pytest.mark.filterwarnings("ignore::UserWarning")]


def gap(problem, policy):
    """By how many percent it costs more than the optimum, exactly."""
    return 100 * (-solve(model_of(problem, policy), "gain").gain / problem.optimal_cost - 1)


def test_events_learn_a_queueing_network():
    """The better of the two fixed priorities has a gap of 6%."""
    result = train("criss-cross", steps=60_000)
    assert result.summary["regime"] == "events"
    assert gap(CrissCross(), result.act.__self__.on_states) < 1


def test_common_random_numbers_learn_lost_sales():
    """The best base-stock rule has a gap of 5.5%."""
    result = train(partial(plain.LostSales, 2, 4, box=True), steps=100_000, critic="network")
    assert result.summary["copies"] == 32  # it would be 4 if they shared no seeds
    assert gap(LostSales(), result.act.__self__.on_states) < 0.8


def test_rows_learn_one_item_from_the_total_cost_of_several():
    result = train("items", env_kwargs={"items": 4}, policy="rows", steps=40_000)

    def for_one_item(states):
        return np.array([result.act(np.tile(state, (4, 1)))[:1] for state in states])

    assert gap(LostSales(), for_one_item) < 3
