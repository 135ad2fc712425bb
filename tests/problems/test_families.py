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
