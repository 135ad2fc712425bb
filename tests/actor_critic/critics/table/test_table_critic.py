import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from random_mdps import one_hot, random_mdp, random_policy
from support import fitted, problem

from nbwpg_torch import MDP, solve
from nbwpg_torch.actor_critic.critics import compatible
from nbwpg_torch.actor_critic.critics.table.counts import Counts
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.envs.collection.experience import Transitions
from nbwpg_torch.mdp.exact import resolvent
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.policies.networks.actor import Actor, flat_parameters
from nbwpg_torch.policies.networks.modules import MLP


def relative_error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("name", ["A3", "B1", "B2", "B3"])
def test_converges_in_transient_and_recurrent_states(name):
    mdp = problem(name)
    policy = random_policy(mdp, 0)
    exact = evaluate(mdp, policy)
    fits = [fitted(mdp, policy, steps, runs=4)[2] for steps in (2_000, 500_000)]
    for field in ("q_b", "q_1", "deviation"):
        truth = getattr(exact, field).repeat(4, 0)
        few, many = (relative_error(getattr(at, field), truth) for at in fits)
        assert many < 0.02, field
        assert many < few / 4, field


def test_values_of_another_policy_are_told_apart():
    mdp = problem("B3")
    _, _, at = fitted(mdp, random_policy(mdp, 0), 500_000)
    assert relative_error(at.q_b, evaluate(mdp, random_policy(mdp, 1)).q_b) > 0.1


def test_a_state_seen_once_is_not_taken_for_a_trap():
    """Some of these runs end in a long queue, in a state that they have only seen repeat."""
    mdp = problem("queue")
    _, _, at = fitted(mdp, np.tile([0.7, 0.3], (1, 42, 1)), 16_000, runs=8, horizon=40)
    assert at.q_b.abs().max() < 1e5


def test_the_series_for_well_connected_chains_agrees_with_the_factors(monkeypatch):
    mdp = random_mdp(0, states=1_100)
    policy = random_policy(mdp, 0)
    with monkeypatch.context() as patch:
        patch.delattr(resolvent, "splu")
        _, _, summed = fitted(mdp, policy, 200_000)
    monkeypatch.setattr(resolvent, "_ROUNDS", 1)  # too few, so it falls back
    _, _, factorised = fitted(mdp, policy, 200_000)
    for field in ("q_b", "q_1", "stationary", "deviation", "gap_error", "bias_error"):
        assert relative_error(getattr(summed, field), getattr(factorised, field).numpy()) < 1e-4


def test_is_exact_on_a_periodic_deterministic_chain():
    mdp = problem("printer-mail")
    policy = one_hot(mdp, solve(mdp).actions)
    _, _, at = fitted(mdp, policy, 5_000)
    assert (float(at.gain), float(at.bias)) == pytest.approx((2, -9), abs=1e-4)
    np.testing.assert_allclose(at.q_1, evaluate(mdp, policy).q_1, atol=1e-3)


def test_weighs_closed_classes_by_the_chance_of_entering_them():
    mdp = MDP.from_outcomes(
        [(0, 0, 1, 0.25, 0), (0, 0, 2, 0.75, 0), (1, 0, 1, 1, 8), (2, 0, 2, 1, 4)]
    )
    _, _, at = fitted(mdp, np.ones((1, 3, 1)), 400_000, horizon=2)
    assert (float(at.gain), float(at.bias)) == pytest.approx((5, -5), abs=0.03)


@pytest.mark.parametrize("mdp", [problem("B3"), random_mdp(0, states=20, actions=3)])
def test_standard_errors_match_the_spread_over_seeds(mdp):
    _, _, at = fitted(mdp, random_policy(mdp, 0), 100_000, runs=200)
    assert float(at.gain.std() / at.gain_error.mean()) == pytest.approx(1, abs=0.2)
    assert float(at.bias.std() / at.bias_error.mean()) == pytest.approx(1, abs=0.2)
    gap = at.q_b.amax(-1, keepdim=True) - at.q_b
    clear = (gap > 5 * at.gap_error).all(0) & (gap.std(0) > 1e-6)
    assert clear.sum() >= 3
    assert float((gap.std(0) / at.gap_error.mean(0))[clear].median()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("field", ["q_b", "q_1"])
def test_value_plus_compatible_part_is_the_action_value(field):
    mdp, actor = problem("B2"), Actor(MLP(5, 2), 5)
    theta = flat_parameters(actor.module)[None]
    policy = actor.module(torch.eye(5)).detach().double().softmax(-1)[None]
    _, _, at = fitted(mdp, policy.numpy(), 1_000_000)
    q, scores = getattr(at, field), Scores(actor, theta, at.choices)
    value = (policy * q).sum(-1, keepdim=True)
    weights = compatible.fit(scores, policy.flatten(1), (q - value).flatten(1)[..., None])
    truth = getattr(evaluate(mdp, policy.numpy()), field)
    assert relative_error(value + scores.times(weights).view_as(q), truth) < 0.02
    assert relative_error(value.expand_as(q), truth) > 0.1


@settings(max_examples=25)
@given(st.integers(0, 1000), st.integers(1, 59))
def test_counts_equal_a_direct_tally_however_the_batches_are_cut(seed, cut):
    rng = np.random.default_rng(seed)
    state, action, following, age = (rng.integers(n, size=(2, 60)) for n in (3, 2, 4, 5))
    reward, counts = 1000 + rng.normal(size=(2, 60)), Counts(2, 3, 2)
    for part in (slice(cut), slice(cut, None)):
        columns = (column[:, part] for column in (state, action, reward, following, age, 0 * age))
        counts.add(Transitions.from_columns(columns))
    for run, edge in np.argwhere(counts.moments[..., 0]):
        seen = reward[run][((state * 2 + action) * 4 + following)[run] == counts.edges[edge]]
        surprises = [abs(seen[n] - seen[:n].mean()) for n in range(1, len(seen))]
        expected = len(seen), seen.mean(), len(seen) * seen.var(), sum(surprises)
        assert counts.moments[run, edge] == pytest.approx(expected)
    assert counts.moments[..., 0].sum() == 120
    assert counts.starts.sum() == (age == 0).sum()
