"""The references of the benchmark's families, against answers that are found another way."""

import numpy as np
import pytest

from benchmarks.problems import larger
from benchmarks.problems.families import FAMILIES
from benchmarks.problems.problem import Problem
from nbwpg_torch import solve
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import DualSourcing


def test_an_exact_cost_is_that_of_the_built_in_model():
    plain = larger.DualSourcing()
    gain = solve(model_of(DualSourcing(3, 10), plain.rule)).gain
    assert plain.cost(plain.rule).mean == pytest.approx(-gain)


def test_an_optimum_is_what_its_policy_earns_where_the_chances_depend_on_the_action():
    problem = FAMILIES["queue-pricing"](0)
    simulated = Problem.cost(problem, problem.rule, effort=0.1)
    assert simulated.mean == pytest.approx(problem.best, abs=4 * simulated.error)
    assert problem.gap(lambda seen: np.full(len(seen), 20.0)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_step_reads_no_more_luck_than_it_draws(name):
    """Compiled code checks no bounds, so it would read whatever lies beyond."""
    problem = FAMILIES[name](0)
    problem.move = problem.move.py_func
    problem.reset(seed=0), problem.action_space.seed(0)
    assert np.isfinite([problem.step(problem.action_space.sample())[1] for _ in range(30)]).all()
