"""The built-in problems against the figures in their sources."""

import numpy as np
import pytest
from random_mdps import deterministic_policies, one_hot

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.problems.catalogue import PAPER_PROBLEMS, PROBLEMS, find, queue


def enumerated(name):
    mdp = PROBLEMS[name].build()
    values = evaluate(mdp, one_hot(mdp, deterministic_policies(mdp)))
    return values.gain.round(8), values.bias.round(8)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_state_offers_proper_distributions(name):
    mdp = PROBLEMS[name].build()
    assert mdp.available.all()
    np.testing.assert_allclose(mdp.transitions.sum(1), 1, rtol=1e-14)
    assert mdp.start.sum() == 1


# Policies, bias-optimal policies, then (distinct values, least, greatest) of gain and of bias.
PAPER = {
    "A1": (4, 2, (1, -1, -1), (2, 11, 12)),
    "A2": (32, 8, (1, 0, 0), (4, 2, 6)),
    "A3": (16, 4, (1, 0, 0), (4, -17, 0.778)),  # the paper counts 6; symmetry leaves 4
    "B1": (4, 1, (3, 0.667, 4), (4, -3, 1.111)),
    "B2": (32, 2, (8, 8.621, 13.345), (16, -1.683, 35.907)),
    "B3": (128, 1, (32, 0.732, 3.677), (128, -14.461, 15.871)),
}


@pytest.mark.parametrize("name", PAPER_PROBLEMS)
def test_enumeration_gives_what_the_paper_states(name):
    policies, optimal, *ranges = PAPER[name]
    gain, bias = enumerated(name)
    assert len(gain) == policies
    for values, stated in zip((gain, bias), ranges, strict=True):
        assert (len(set(values)), values.min(), values.max()) == pytest.approx(stated, abs=1e-3)
    contenders = bias[gain == gain.max()]
    assert (contenders == contenders.max()).sum() == optimal


@pytest.mark.parametrize(
    ("limit", "gain", "biases"),
    [(1, 25, (5, -25)), (2, 30, (100 / 3, -140 / 3)), (3, 30, (80, -55)), (4, 28, (148, -44))],
)
def test_queue_admission_limits(limit, gain, biases):
    for name, bias in zip(("queue", "queue-completion"), biases, strict=True):
        mdp = PROBLEMS[name].build()
        values = evaluate(mdp, one_hot(mdp, (np.arange(42) // 2 < limit).astype(int)))
        assert (values.gain[0], values.bias[0]) == pytest.approx((gain, bias))


def test_the_lure_trades_gain_for_bias():
    gain, bias = enumerated("lure")
    assert (gain[-1], bias[-1]) == pytest.approx((0.980100, 5.989951), abs=1e-6)


def test_names_are_found_in_any_case():
    assert find("b1") is PROBLEMS["B1"]
    assert find("Queue-Completion") is PROBLEMS["queue-completion"]
    assert find("B4") is None


def test_a_queue_needs_room_for_a_job():
    with pytest.raises(InputError, match="capacity"):
        queue(capacity=0)


@pytest.mark.parametrize(("level", "gain"), [(2, 2.5), (3, 3), (7, 3)])
def test_just_in_time_ties_up_money_in_its_stock(level, gain):
    mdp = PROBLEMS["just-in-time"].build()
    values = evaluate(mdp, one_hot(mdp, (level - mdp.coordinates[:, 0]).clip(0, 5).astype(int)))
    left_over = np.mean((level - np.arange(4)).clip(0))
    assert (values.gain[0], values.bias[0]) == pytest.approx((gain, -2 * left_over))


@pytest.mark.parametrize("lines", [0, 5, 6, 9])
def test_a_build_out_earns_by_the_lines_that_it_ends_with(lines):
    mdp = PROBLEMS["build-out"].build()
    values = evaluate(mdp, one_hot(mdp, (mdp.coordinates[:, 0] < lines).astype(int)))
    assert values.gain[0] == pytest.approx(10 - (lines - 6.25) ** 2 / 10)


@pytest.mark.parametrize(
    ("name", "argument"),
    [("just-in-time", "shelf"), ("build-out", "best")],
)
def test_a_parameter_out_of_range_is_named(name, argument):
    with pytest.raises(InputError, match=argument):
        PROBLEMS[name].build(**{argument: -1})
