"""Exact evaluation against closed forms and an independent method."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_mdps import (
    awkward_mdp,
    induced_chain,
    one_hot,
    random_mdp,
    random_policy,
    textbook_matrices,
)

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact import evaluation, visits
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems.catalogue import PROBLEMS, queue

FIELDS = ("gain", "bias", "state_gain", "v_b", "v_1", "q_b", "q_1", "stationary", "deviation")


@pytest.fixture(params=["dense", "sparse"])
def either_path(request, monkeypatch):
    if request.param == "sparse":
        monkeypatch.setattr(evaluation, "DENSE_STATES", 0)


def chain_values(*moves):
    """Evaluate a chain of (state, next state, probability, reward)."""
    mdp = MDP.from_outcomes((state, 0, *rest) for state, *rest in moves)
    return evaluate(mdp, np.ones((1, *mdp.shape)))


@pytest.mark.parametrize("seed", range(25))
def test_every_field_matches_the_textbook(seed, either_path):
    mdp = awkward_mdp(seed, states=7)
    soft = random_policy(mdp, seed, runs=3)
    policy = np.concatenate([soft, one_hot(mdp, soft.argmax(-1))])  # supports differ in one batch
    transitions, reward = induced_chain(mdp, policy)
    limit, deviation = textbook_matrices(transitions)
    gain, v_b, v_1 = (
        np.einsum("bst,bt->bs", matrix, reward)
        for matrix in (limit, deviation, -deviation @ deviation)
    )
    table = mdp.transitions.toarray().reshape(*mdp.shape, -1)
    q_b = mdp.expected_reward - gain[..., None] + np.einsum("sat,bt->bsa", table, v_b)
    q_1 = -v_b[..., None] + np.einsum("sat,bt->bsa", table, v_1)
    expected = gain[:, 0], v_b[:, 0], gain, v_b, v_1, q_b * mdp.available, q_1 * mdp.available
    values = evaluate(mdp, policy)
    for field, truth in zip(FIELDS, (*expected, limit[:, 0], deviation[:, 0]), strict=True):
        assert_allclose(getattr(values, field), truth, rtol=1e-7, atol=1e-7, err_msg=field)


@pytest.mark.parametrize(
    ("p", "q"), [(1, 1), (0.3, 0.6), (1e-14, 3e-14), (1e-30, 1e-14), (0.5, 1e-30), (1e-30, 0.5)]
)
def test_two_states_in_closed_form(p, q, either_path):
    values = chain_values((0, 0, 1 - p, 1), (0, 1, p, 1), (1, 0, q, 0), (1, 1, 1 - q, 0))
    assert_allclose(values.stationary[0], np.array([q, p]) / (p + q), rtol=1e-13)
    assert_allclose(values.bias, p / (p + q) ** 2, rtol=1e-13)
    assert_allclose(values.v_1[0, 0], -p / (p + q) ** 3, rtol=1e-13)


@pytest.mark.parametrize("length", [2, 300])
@pytest.mark.parametrize("rare", [1e-14, 1e-30])
def test_a_loop_that_is_rarely_left(length, rare):
    loop = [(s, s + 1, 1, -1) for s in range(length - 1)] + [(length - 1, 0, 1 - rare, -1)]
    values = chain_values(*loop, (length - 1, length, rare, -1), (length, length, 1, 0))
    assert values.gain == 0
    assert_allclose(values.bias, -length / rare, rtol=1e-12)
    assert_allclose(values.deviation[0, :length], 1 / rare, rtol=1e-12)


def test_rare_exits_decide_which_class_is_reached(either_path):
    exits = (1, 2, 1e-30, 0), (1, 3, 3e-30, 0)
    values = chain_values((0, 1, 1, 0), (1, 0, 1, 0), *exits, (2, 2, 1, 8), (3, 3, 1, 4))
    assert_allclose(values.state_gain[0], [5, 5, 8, 4], rtol=1e-14)


@pytest.mark.parametrize("size", [40, 400])
def test_a_first_state_too_rare_for_float64(size):
    up = [(s, min(s + 1, size - 1), 1, s) for s in range(size)]
    values = chain_values(*up, *((s, s - 1, 1e-30, s) for s in range(1, size)))
    assert_allclose([values.gain[0], values.bias[0]], [size - 1, -size * (size - 1) / 2])


@pytest.mark.parametrize("method", ["chosen", "state reduction"])
@pytest.mark.parametrize(
    "mdp", [queue(150), awkward_mdp(1, 300), random_mdp(0, 700)], ids=["band", "classes", "random"]
)
def test_sparse_and_dense_agree(mdp, method, monkeypatch):
    if method == "state reduction":
        monkeypatch.setattr(
            "nbwpg_torch.mdp.exact.chain.sparse_visits", lambda *given: visits._reduced(*given[:2])
        )
    soft = random_policy(mdp, 0)
    policy = np.concatenate([soft, one_hot(mdp, soft.argmax(-1))])
    sparse = evaluate(mdp, policy)
    monkeypatch.setattr(evaluation, "DENSE_STATES", 1000)
    dense = evaluate(mdp, policy)
    for field in FIELDS:
        truth = getattr(dense, field)
        assert_allclose(getattr(sparse, field), truth, atol=1e-10 * abs(truth).max(), err_msg=field)


def test_a_run_does_not_depend_on_its_batch():
    mdp = PROBLEMS["riverswim"].build()
    policy = random_policy(mdp, 0, runs=20, spread=4)
    alone = [evaluate(mdp, run[None]).bias[0] for run in policy]
    assert evaluate(mdp, policy).bias.tolist() == alone


@pytest.mark.parametrize("row", [(0.5, 0.4), (1.5, -0.5), (np.nan, 1)])
def test_an_improper_policy_is_refused_by_state(row):
    with pytest.raises(InputError, match="state '1'"):
        evaluate(PROBLEMS["B1"].build(), np.array([[(0.5, 0.5), row]]))


def test_a_policy_without_a_batch_axis_is_refused():
    with pytest.raises(InputError, match=r"\(B, 2, 2\), not \(2, 2\)"):
        evaluate(PROBLEMS["B1"].build(), np.full((2, 2), 0.5))
