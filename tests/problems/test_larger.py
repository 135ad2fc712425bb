"""The larger simulators and the measures in info, against answers that are found another way."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import larger
from nbwpg_torch import InputError, solve
from nbwpg_torch.problems.environments import make_problem
from nbwpg_torch.problems.heuristics import built_in_rule
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import DualSourcing, Fleet, Items, LostSales, NModel, Reentrant
from nbwpg_torch.problems.simulation import OperationsSimulation


def means(problem, policy, copies=200, steps=200):
    """Of the cost and of each measure, after a warm-up."""
    env, seen = OperationsSimulation(problem, copies), []
    state, _ = env.reset(seed=0)
    for _ in range(steps + 30):
        state, reward, _, _, info = env.step(policy(state))
        seen.append({"cost": -reward} | info)
    assert all(each.shape == (copies,) for each in seen[-1].values())
    assert env.observation_space.contains(state)
    return {name: np.mean([step[name] for step in seen[30:]]) for name in seen[0]}


def base_stock(state):
    return (16 - state.sum(-1, keepdims=True)).clip(0, 15)


@pytest.mark.parametrize(("problem", "count"), [(LostSales(), 1), (Items(items=7), 7)])
def test_each_item_costs_and_loses_what_the_exact_model_says(problem, count):
    cost, lost = (
        -count * solve(model_of(item, base_stock)).gain
        for item in (LostSales(), LostSales(penalty=1, holding=0))
    )
    expected = {"cost": cost, "lost": lost, "demand": 5 * count}
    assert means(problem, base_stock) == pytest.approx(expected, rel=0.03)


def test_the_optimum_of_items_is_known_only_where_that_of_one_is():
    assert Items(items=50).optimal_cost == 219.765
    assert Items(mean=3).optimal_cost is None


def test_dual_sourcing_reports_what_is_owed_and_what_comes_at_once():
    # Topping up to 3 buys the mean demand of 2, and leaves 1 owed when the demand is 4.
    found = means(DualSourcing(), lambda s: np.c_[0 * s[:, 0], 3 - s[:, 0]])
    assert (found["instant"], found["owed"]) == pytest.approx((2, 0.2), rel=0.03)


def test_a_fleet_has_the_costs_that_renewal_theory_gives():
    # A part that is replaced on failure lasts until its Poisson wear reaches 6.
    lives = [1 + stats.poisson.cdf(5, rate * np.arange(1, 200)).sum() for rate in (0.3, 0.6)]
    failed = 3 / lives[0] + 2 / lives[1]
    visits = 1 - (1 - 1 / lives[0]) ** 3 * (1 - 1 / lives[1]) ** 2
    expected = {"cost": 25 * visits + 45 * failed, "visits": visits, "failed": failed}
    assert means(Fleet(5), lambda s: s[..., 0] == 6) == pytest.approx(expected, rel=0.02)


def test_the_n_model_agrees_with_a_plain_environment():
    plain, problem = larger.NModel(), NModel()
    follow(problem, plain, problem.chances.cumsum() - problem.chances / 2)


@pytest.mark.parametrize("stations", [1, 2, 4])
def test_the_reentrant_line_agrees_with_a_plain_environment(stations):
    plain, problem = larger.Reentrant(stations), Reentrant(stations)
    chances = np.roll(problem.chances, 2)  # the plain one lists its arrivals first
    follow(problem, plain, np.roll(chances.cumsum() - chances / 2, -2))


def follow(problem, plain, luck):
    """Both must make the same moves, where `luck` brings each event about in the plain one."""
    random, count = np.random.default_rng(0), 2_000
    state = random.integers(3, size=(count, plain.shown))
    action = random.integers(getattr(plain.action_space, "nvec", [2]) * np.ones((count, 1), int))
    event = random.integers(len(luck), size=count)
    following, cost = problem.move(state, action, event)
    theirs = state.astype(float)
    assert (plain.move_all(theirs, action.astype(float), luck[event, None]) == cost).all()
    assert (theirs == following).all()


def test_the_model_of_the_n_model_lies_between_those_of_simple_queues():
    # Class 2 with priority is an M/M/1 queue. Class 1 is served at a rate between 1 and 1.5.
    cost = -solve(model_of(NModel(0.4), lambda s: 1 + 0 * s[:, :1])).gain
    second, alone = 0.16 / 0.84, 0.52 / 0.48
    assert second + 3 * 0.52 / 0.98 < cost < second + 3 * alone


@pytest.mark.parametrize(
    ("problem", "text", "plain", "most"),
    [
        (Items(), "base-stock:16", larger.Items(), 12),
        (Fleet(), "thresholds:5,3,2", larger.Fleet(), 6),
        (NModel(), "threshold:11", larger.NModel(), 20),
        (Reentrant(4), "priority", larger.Reentrant(4), 2),
    ],
)
def test_the_built_in_rules_act_as_those_of_the_plain_environments(problem, text, plain, most):
    rule, shape = built_in_rule(problem, text), plain.observation_space.shape
    states = np.random.default_rng(0).integers(most, size=(100, *shape))
    if isinstance(problem, Fleet):
        states[..., 1] = problem.start[:, 1]
    assert np.array_equal([rule(state) for state in states], plain.rule(states))


def test_a_rule_with_no_numbers_refuses_them():
    with pytest.raises(InputError, match="no numbers"):
        built_in_rule(Reentrant(), "priority:3")


def test_one_copy_shows_rows_and_gives_its_measures_as_floats():
    env = make_problem("fleet", parts=1_000)
    assert env.reset(seed=0)[0].shape == (1_000, 2)
    info = env.step(np.ones(1_000, np.int8))[4]
    assert (info, {type(each) for each in info.values()}) == ({"visits": 1, "failed": 0}, {float})


@pytest.mark.parametrize("name", ["items", "fleet", "reentrant"])
def test_solve_says_where_there_is_no_exact_model(nbwpg, name):
    result = nbwpg("solve", "--env", name)
    assert (result.status, "no exact model" in result.err) == (2, True)


def test_the_service_shop_s_optimum_and_price_maximise_the_lagrangian_dual():
    shop = larger.ServiceShop

    def dual(price):
        return -solve(model_of(LostSales(penalty=price)), "gain").gain - price * shop.limit

    assert dual(shop.price) == pytest.approx(shop.best, abs=1e-4)
    assert dual(shop.price) > max(dual(shop.price - 0.02), dual(shop.price + 0.02))
