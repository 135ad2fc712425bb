"""The Blackwell discount against closed forms and discounted enumeration."""

import math
from dataclasses import replace

import numpy as np
import pytest
from random_mdps import awkward_mdp, deterministic_policies, induced_chain, one_hot, random_mdp

from nbwpg_torch.mdp.exact import blackwell
from nbwpg_torch.mdp.exact.solver import optimal_series
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems.catalogue import PROBLEMS, queue


def blackwell_discount(mdp):
    return blackwell.blackwell_discount(optimal_series(mdp))


def detour(*rewards):
    """Stop at once for nothing, or collect `rewards` first: worth a polynomial in the discount."""
    end = len(rewards)
    path = [(step, 0, step + 1, 1, reward) for step, reward in enumerate(rewards)]
    return MDP.from_outcomes([*path, (0, 1, end, 1, 0), (end, 0, end, 1, 0)])


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-4, 0), (1e4, 0), (1, 1000)])
@pytest.mark.parametrize(
    ("name", "threshold"),
    [
        ("A1", 10 / 11),
        ("A2", 1 / 2),
        ("A3", 0),
        ("B1", 0),
        ("lure", 6 / 6.02),
        ("printer-mail", 3**-0.2),
    ],
)
def test_closed_forms_in_any_unit(name, threshold, scale, shift):
    mdp = PROBLEMS[name].build()
    found = blackwell_discount(replace(mdp, reward=mdp.reward * scale + shift))
    assert found == pytest.approx(threshold, abs=1e-6)


@pytest.mark.parametrize("roots", [(0.2, 0.5, 0.9), (0.3, 0.6), (0.7, 0.701), (0.2, 0.9, 0.9001)])
def test_finds_the_last_change_however_brief(roots):
    assert blackwell_discount(detour(*np.poly(roots)[::-1])) == pytest.approx(roots[-1], abs=1e-6)


def test_a_tie_in_bias_is_broken_by_later_terms():
    assert blackwell_discount(detour(*np.poly([1, 1, 0.5])[::-1])) == pytest.approx(0.5, abs=1e-6)


def test_a_threshold_beyond_float64_is_none():
    def windfall(amount):
        return MDP.from_outcomes([(0, 0, 1, 1, 0), (0, 1, 2, 1, amount), *ends])

    ends = (1, 0, 1, 1, 1), (2, 0, 2, 1, 0)
    assert math.isclose(1 - blackwell_discount(windfall(1e9)), 1e-9, rel_tol=1e-4)
    assert blackwell_discount(windfall(1e20)) is None


@pytest.mark.parametrize("generate", [awkward_mdp, random_mdp])
@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_discounted_enumeration(generate, seed):
    mdp = generate(seed, states=4)
    discounts = 1 / (1 + np.logspace(-3, 3, 200))
    transitions, reward = induced_chain(mdp, one_hot(mdp, deterministic_policies(mdp)))
    systems = np.eye(4) - discounts[:, None, None, None] * transitions
    value = np.linalg.solve(systems, reward[None, ..., None])[..., 0]  # [discount, policy, state]
    optimal = (value > value.max(1, keepdims=True) - 1e-9).all(-1)
    unbroken = optimal.cumprod(0).sum(0).max()  # how far down one policy stays optimal
    above, below = np.r_[1, discounts, 0][unbroken : unbroken + 2]
    assert below - 1e-6 <= blackwell_discount(mdp) <= above + 1e-6


def test_a_large_queue_has_the_threshold_of_a_small_one():
    assert blackwell_discount(queue(1000)) == pytest.approx(blackwell_discount(queue()), abs=1e-6)
