"""paper-exact and paper-sampled through the training loop."""

import io
from itertools import islice

import numpy as np
import pytest
import torch
from support import begun, iterations

from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.mdp.exact.solver import solve
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.paper.methods.line_search import backtrack
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.run import Start

STARTS = [Start(0, init) for init in [(0, 0), (-10, 3), (2, -4), (10, 10), (-1, 7)]]
SAMPLED = {"preset": "paper-sampled"}
FORK = MDP.from_outcomes([(0, 0, 1, 1, 0), (0, 1, 2, 1, 0), (1, 0, 1, 1, 1), (2, 0, 2, 1, 2)])
# State 1 offers one action of three, and nothing reaches the loop in state 3.
RAGGED = MDP.from_outcomes(
    [(0, 0, 2, 1, 1), (0, 2, 1, 1, 0), (1, 1, 2, 1, 3), (2, 0, 2, 1, 1), (3, 0, 3, 1, 9)]
)


def run_for(env, starts=None, **settings):
    named = isinstance(env, str)
    config = Config(**{"env": env if named else None, "preset": "paper-exact", **settings})
    return begun(config, None if named else env, starts=starts)


def finish(run):
    for _ in iterations(run):
        assert run.learner.theta.isfinite().all()
    return run.learner.evaluate()


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        ("queue", {}),
        ("queue-completion", {"post_mixing": "q1"}),
        ("printer-mail", {"preconditioner": "analytic", "inner_iterations": 12}),
        ("A2", {"policy": "softmax"}),
        ("A2", {"policy": "mlp", "inner_iterations": 3}),
        ("A1", {"objective": "bias", "preconditioner": "hessian"}),
        ("A3", {"objective": "penalty", "preconditioner": "state-action", "policy": "softmax"}),
        ("B1", {"objective": "discounted", "discount": 0.5, **SAMPLED}),
        (RAGGED, {}),
        (RAGGED, SAMPLED),
        (FORK, {"objective": "discounted", "discount": 0.9}),
    ],
)
def test_it_finds_the_optimum_and_reports_it_exactly(env, settings):
    run = run_for(env, **{"inner_iterations": 30, **settings})
    at, best = finish(run), solve(run.problem.model)
    assert (at.gain.item(), at.bias.item()) == pytest.approx((best.gain, best.bias), abs=0.01)
    assert at.bias.item() == evaluate(run.problem.model, at.mass.numpy()).bias[0]
    assert at.gain_error == at.bias_error == 0
    assert (run.ledger.taken > 0) == ("preset" in settings)


def test_the_objectives_differ_where_the_highest_bias_has_a_low_gain():
    gain, bias = (
        finish(run_for("B1", objective=name, inner_iterations=20)) for name in ("gain", "bias")
    )
    assert gain.gain == pytest.approx(4) and gain.bias < 0
    assert bias.gain < 2 and bias.bias > 1


@pytest.mark.parametrize("settings", [{}, SAMPLED, {"on_terminal": "restart"}])
def test_it_improves_on_a_gymnasium_task(settings):
    run = run_for("FrozenLake-v1", inner_iterations=10, **settings)
    before, after = run.learner.evaluate(), finish(run)
    name = "gain" if "on_terminal" in settings else "bias"
    assert getattr(after, name) > 1.5 * getattr(before, name) > 0


def test_beta_shrinks_between_outer_iterations_and_wakes_a_settled_run():
    run = run_for("A1", beta=8, outer_iterations=3, inner_iterations=2)
    assert [it.step.multiplier.item() for it in iterations(run)] == pytest.approx(
        [0, 8, 0.8, 0.8, 0.08, 0.08]
    )
    # With the slack held at 1, a weak barrier gives up gain for bias.
    run = run_for("B1", beta=1, outer_iterations=2, inner_iterations=30)
    list(islice(iterations(run), 30))
    gain = run.learner.evaluate().gain
    run.learner.optimiser.settled[:] = True
    assert 3 < finish(run).gain < gain - 0.1


def test_sampling_takes_the_papers_rollouts_within_the_budget():
    assert run_for("A2", **SAMPLED).ledger.total == 100 * 16 * (3 + 5 + 1)
    run = run_for("A2", steps=500, **SAMPLED)
    finish(run)
    assert run.ledger.taken == 3 * 16 * 9


@pytest.mark.parametrize("settings", [{}, SAMPLED, {"objective": "penalty"}])
def test_a_run_ignores_its_batch_and_resumes_exactly(settings):
    outer = {} if "objective" in settings else {"outer_iterations": 2}
    settings = {"inner_iterations": 4, **outer, **settings}
    whole, first, second = (run_for("B3", STARTS, **settings) for _ in range(3))
    finish(whole)
    alone = run_for("B3", STARTS[2:3], **settings)
    finish(alone)
    assert torch.equal(alone.learner.theta[0], whole.learner.theta[2])

    list(islice(iterations(first), first.learner.plan.iterations - 3))
    torch.save(first.state_dict(), stored := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    finish(second)
    assert torch.equal(second.learner.theta, whole.learner.theta) and not torch.equal(
        first.learner.theta, whole.learner.theta
    )


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        ("CartPole-v1", {}, "needs the transition table"),
        ("Taxi-v4", {}, "dense matrices"),
        (FORK, {}, "one recurrent class"),
        ("printer-mail", SAMPLED, "Set --rollout-length"),
        ("B1", {"preconditioner": "hessian", **SAMPLED}, "cannot be sampled"),
        ("B1", {"steps": 10, **SAMPLED}, "at least 384"),
        ("B1", {"rollout_length": 1, **SAMPLED}, "at least 2"),
        ("B1", {"beta": 0}, "above 0"),
        ("B1", {"episodes": 4}, "--episodes has no effect"),
        ("B1", {"penalty": 4}, "--penalty has no effect"),
        ("B1", {"objective": "bias", "beta": 4}, "--beta has no effect"),
        ("B1", {"objective": "gain", "post_mixing": "q1"}, "--post-mixing has no effect"),
        ("B1", {"preconditioner": "identity", "absorption_time": 3}, "--absorption-time has no"),
    ],
)
def test_what_cannot_work_is_refused(env, settings, message):
    with pytest.raises(InputError, match=message):
        run_for(env, **settings)


def test_backtracking_takes_the_longest_sufficient_step():
    """On -x^2 from x = -1, a step to x = 1 gains nothing."""
    direction = torch.tensor([1, 2, 2.0**40, -1, np.inf, np.nan], dtype=torch.float64)[:, None]
    theta = -torch.ones_like(direction)
    lengths = backtrack(lambda x, _: -(x[:, 0] ** 2), theta, theta[:, 0], direction, -2 * theta)
    assert lengths.tolist() == [1, 0.5, 2.0**-40, 0, 0, 0]
