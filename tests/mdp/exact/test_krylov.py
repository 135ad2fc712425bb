"""The iterative path, against state reduction and on chains that nearly decompose."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from random_mdps import (
    awkward_mdp,
    deterministic_policies,
    one_hot,
    random_mdp,
    random_policy,
)

from nbwpg_torch import MDP, solve
from nbwpg_torch.mdp.exact import blackwell, evaluation, krylov, laurent, visits
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.exact.solver import optimal_series
from nbwpg_torch.problems.catalogue import queue
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import CrissCross, LostSales


def iterating():
    """Sends even tiny models down the iterative path."""
    patch = pytest.MonkeyPatch()
    patch.setattr(krylov, "fills_in", lambda _: True)
    for module in (evaluation, laurent, blackwell):
        patch.setattr(module, "DENSE_STATES", 0)
    return patch


def two_blocks(seed, size, coupling):
    """Two random models, each of which leaks into the other."""
    outcomes = []
    for side in range(2):
        block = random_mdp(seed + side, size)
        rows = zip(
            *np.divmod(block.pair, 2),
            block.next_state,
            block.probability,
            block.reward,
            strict=True,
        )
        for s, a, n, p, r in rows:
            leak = coupling * (1 + side + a)
            outcomes += [(s + side * size, a, n + side * size, p * (1 - leak), r)]
            outcomes += [(s + side * size, a, n + (1 - side) * size, p * leak, r)]
    return MDP.from_outcomes(outcomes)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from([None, 1e-2, 1e-3, 1e-5, 1e-7, 1e-9]))
def test_agrees_with_enumeration(seed, coupling):
    mdp = two_blocks(seed, 3, coupling) if coupling else awkward_mdp(seed, 6)
    every = evaluate(mdp, one_hot(mdp, deterministic_policies(mdp)))
    best = (every.state_gain > every.state_gain.max(0) - 1e-13).all(1)
    patch = iterating()
    try:
        found = solve(mdp)
    finally:
        patch.undo()
    assert found.gain == pytest.approx(every.gain.max(), abs=1e-10)
    assert found.bias == pytest.approx(every.bias[best].max(), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("coupling", [1e-2, 1e-4, 1e-6, 1e-9, 1e-15])
def test_a_large_chain_that_nearly_decomposes_keeps_its_digits(coupling, monkeypatch):
    mdp = two_blocks(0, 400, coupling)
    assert krylov.fills_in(mdp.transitions[::2])
    policy = random_policy(mdp, 0)
    found = evaluate(mdp, policy)
    monkeypatch.setattr(evaluation, "DENSE_STATES", 1000)
    truth = evaluate(mdp, policy)
    for field in ("gain", "v_b", "v_1", "stationary"):
        expected = getattr(truth, field)
        assert_allclose(getattr(found, field), expected, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("problem", [CrissCross("BH", 11), LostSales(3, 4)], ids=str)
def test_a_lattice_needs_no_factors_and_gets_their_answers(problem, monkeypatch):
    mdp = model_of(problem)

    def answers():
        series = optimal_series(mdp)
        return series.policy, series[1].value, 1 - blackwell.blackwell_discount(series)

    with monkeypatch.context() as patch:
        patch.delattr(visits, "_factorised")
        policy, values, horizon = answers()
    monkeypatch.setattr(krylov, "fills_in", lambda _: False)
    monkeypatch.setattr(
        blackwell, "DENSE_STATES", 10_000
    )  # so that no series stands in for a solve
    expected = answers()
    assert policy.tolist() == expected[0].tolist()
    assert_allclose(values, expected[1], atol=1e-9)
    assert horizon == pytest.approx(expected[2], rel=1e-3)


@pytest.mark.parametrize("mdp", [model_of(CrissCross("BH", 11)), two_blocks(0, 400, 1e-4)], ids=str)
def test_the_preconditioner_of_large_models_changes_no_answer(mdp, monkeypatch):
    plain = solve(mdp)
    monkeypatch.setattr(krylov, "_WORTH_COMPILING", 0)
    found = solve(mdp)
    assert found.actions.tolist() == plain.actions.tolist()
    assert (found.gain, found.bias) == pytest.approx((plain.gain, plain.bias), rel=1e-9)


def test_a_long_queue_is_factorised_even_with_a_hub():
    mdp = queue(2_000)
    moves = mdp.transitions[1::2].tolil()
    moves[:, 0] = 1e-3
    assert not krylov.fills_in(moves.tocsr())
