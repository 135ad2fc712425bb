"""The forecast, the levels and the simulation, against demand whose law is known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nbwpg_torch.planning.backtest import Played, margin, play, simplest_winner
from nbwpg_torch.planning.demand import Demand, demand_of
from nbwpg_torch.planning.forecast import Outlook, fit_forecast
from nbwpg_torch.planning.levels import order_for, textbook
from nbwpg_torch.planning.replay import Record, Replay
from nbwpg_torch.planning.seasons import fit_seasons
from nbwpg_torch.planning.shelves import Shelves
from nbwpg_torch.planning.signals import signals_of
from nbwpg_torch.planning.tables.dates import PERIODS
from nbwpg_torch.planning.tables.items import Items
from nbwpg_torch.planning.tables.sales import History

USUAL = dict.fromkeys(Items._fields[1:-1], 0.0) | {"holding_cost": 1.0, "pack": 1.0}


def items(count=1, lead=0, **given):
    values = USUAL | {"lead_min": lead, "lead_max": lead} | given
    columns = {name: np.broadcast_to(x, count).copy() for name, x in values.items()}
    return Items(np.arange(count).astype(str), **columns, due=np.zeros((count, 6)))


def history(sales, period="week", empty=None, promoted=None):
    flags = (np.zeros(sales.shape, bool) if x is None else x for x in (empty, promoted))
    names = list(map(str, range(len(sales))))
    return History(names, PERIODS[period], pd.Timestamp("2022-01-03"), 1.0 * sales, *flags)


def record(sheet, means, length, seed=0):
    """Poisson demand, with a forecast that knows its law."""
    rate = np.broadcast_to(np.reshape(means, (-1, 1)), (len(sheet.names), length + 1))
    units, total = (
        np.random.default_rng(seed).poisson(rate[:, 1:]),
        rate * (sheet.lead[:, None] + 1),
    )
    book = textbook(sheet, Outlook(total, total**0.5, rate))
    return Record(sheet, Demand(1.0 * units, units >= 0), book)


def by_the_book(shelves, book):
    return book.levels(np.zeros(2))


def test_an_order_can_be_sold_lead_periods_after_the_first():
    sheet = items(lead=2, on_hand=1.0, order_cost=10.0)
    sheet.due[0, :2] = 4, 2
    shelves, one = Shelves(sheet), np.ones(1)
    levels = [(7, 20), (-1, 0), (-1, 0)]
    steps = [shelves.step(x, 6 * one, 0 * one) for x in levels]
    assert np.ravel(steps).tolist() == [10, 1, 0, 13, 0, 4, 0, 0, 7, 0, 7, 0]


@given(*[st.integers(0, 40)] * 4, st.integers(1, 12))
def test_an_order_is_the_fewest_packs_that_reach_the_level(position, low, more, moq, pack):
    (order,) = order_for(items(pack=pack, moq=moq), np.array([position]), low, low + more + 1)
    enough = (x for x in range(0, 200, pack) if x >= moq and position + x > low + more)
    assert order == (next(enough) if position <= low else 0)


@pytest.mark.parametrize("mean", [8, 60])
def test_with_no_lead_time_the_level_is_the_newsvendors(mean):
    book = record(items(shortage_cost=9.0), mean, 1).book
    assert book.levels(np.zeros(2))[1][0, 0] == pytest.approx(stats.poisson.ppf(0.9, mean), abs=1)


@pytest.mark.parametrize("fill_rate", [0.9, 0.98])
def test_the_textbooks_levels_give_about_the_fill_rate(fill_rate):
    made = record(items(100, 3, fill_rate=fill_rate, order_cost=100.0), 6, 300)
    played = play(made, by_the_book, range(100, 300), 0)
    assert played.lost.sum() / played.demand.sum() == pytest.approx(1 - fill_rate, rel=0.5)


def test_the_environment_ranks_levels_as_the_backtest_of_all_the_items_does():
    made = record(items(3, 1, shortage_cost=4.0, holding_cost=[1, 0.2, 3]), [2, 40, 9], 400)
    replayed, tested = [], []
    for shifts in np.float32([[0, 0], [2, 0]]):
        (env := Replay(made, 400, 200)).reset(seed=0)
        replayed.append(-sum(env.step(np.tile(shifts, (200, 1)))[1] for _ in range(200)))
        tested.append(play(made, lambda _, x, a=shifts: x.levels(a), range(100, 400), 0).cost.sum())
    assert replayed[1] / replayed[0] == pytest.approx(tested[1] / tested[0], rel=0.04)


def test_demand_is_recovered_from_sales_that_an_empty_shelf_cut_short():
    true = np.random.default_rng(0).poisson(10, (200, 150))
    shelf = np.where(np.arange(150) % 2, 8, 12)
    demand = demand_of(history(sales := np.minimum(true, shelf), empty=true >= shelf))
    assert demand.units[:, 75:].mean() == pytest.approx(10, rel=0.04)
    assert sales.mean() < 8.6


def test_weekdays_and_promotions_are_found_and_no_season_is_invented():
    random, weekdays = np.random.default_rng(0), np.array([0.5, 1, 1, 1, 1, 2, 0.5])
    promoted = random.random((20, 728)) < 0.1
    past = history(
        random.poisson(5 * np.tile(weekdays, 104) * (1 + 2 * promoted)), "day", None, promoted
    )
    seasons = fit_seasons(past, *demand_of(past))
    assert seasons.weekdays == pytest.approx(weekdays, rel=0.06)
    assert seasons.year == pytest.approx(np.ones(53), abs=0.02)
    assert seasons.uplift == pytest.approx(3, rel=0.05)

    def forecast(coming):
        ahead = past._replace(promoted=np.c_[promoted, np.full((20, len(coming)), coming, bool)])
        return signals_of(ahead, demand_of(ahead), np.full(20, 7), seasons, 2).mean[:, -1].mean()

    assert [forecast(x) for x in ([0] * 7, [1] * 7, [])] == pytest.approx([35, 105, 42], rel=0.06)


@pytest.mark.parametrize("period", ["week", "month"])
def test_a_forecast_follows_the_year_and_knows_its_own_error(period):
    year, horizon = PERIODS[period].per_year, np.full(15, 2)
    means = 20 + 15 * np.sin(np.arange(4 * year + 1) * 2 * np.pi / year)
    past = history(np.random.default_rng(0).poisson(means[:-1], (15, 4 * year)), period)
    _, outlook = fit_forecast(past, demand_of(past), horizon, 3 * year, 0)
    true = (means[:-1] + means[1:])[3 * year :]
    assert outlook.mean[:, 3 * year : -1].mean(0) == pytest.approx(true, rel=0.15, abs=2)
    assert outlook.deviation[:, 3 * year : -1].mean() == pytest.approx((true**0.5).mean(), rel=0.3)


@pytest.mark.parametrize("period", ["day", "month"])
def test_no_signal_reads_the_sales_that_follow_it(period):
    random = np.random.default_rng(0)
    sales, flags = random.poisson(4, (6, 60)), random.random((2, 6, 60)) < 0.2
    other = np.c_[sales[:, :40], 50 * sales[:, 40:]]
    seasons = fit_seasons(past := history(sales, period, *flags), *demand_of(past))
    first, second = (
        signals_of(x, demand_of(x), np.array([1, 2, 3, 9, 14, 20]), seasons, 1).features
        for x in (past, history(other, period, *flags))
    )
    np.testing.assert_allclose(first[:, :41], second[:, :41], rtol=1e-5)
    assert not np.allclose(first[:, 41], second[:, 41], equal_nan=True)


def test_the_interval_allows_for_items_that_move_together():
    random, made = np.random.default_rng(0), record(items(lead=2), 1, 1)
    shared = random.normal(size=(400, 1, 16)).repeat(3, -1)
    savings = shared + random.normal(size=(400, 50, 48))
    errors = abs(savings.sum(1).mean(1))
    assert 0.95 < np.mean(errors < [margin(x.sum(0), made) for x in savings]) < 0.995
    assert np.mean(errors < 2 * savings.mean(2).std(1) * 50**0.5) < 0.5  # as if they did not
    assert margin(np.arange(23.0), made) == np.inf


@pytest.mark.parametrize(
    ("costs", "lost", "winner"),
    [
        ((10, 9.99, 9.98), (0, 0, 0), "rule"),
        ((10, 8, 7.99), (0, 0, 0), "tuned"),
        ((10, 8, 6), (0, 0, 0), "learned"),
        ((10, 8, 6), (0, 0, 3), "tuned"),
        ((10, 8, 8), (0, 3, 3), "rule"),
        ((10, 12, 12), (3, 0, 0), "tuned"),
    ],
)
def test_the_simplest_stays_unless_it_is_clearly_beaten_or_misses_its_fill_rate(
    costs, lost, winner
):
    noise = np.random.default_rng(0).normal(size=(3, 1, 40))
    noise, ones = noise - noise.mean(-1, keepdims=True), np.ones((1, 40))
    played = {
        name: Played(costs[k] + noise[k], lost[k] * ones, 10 * ones, ones, ones)
        for k, name in enumerate(("rule", "tuned", "learned"))
    }
    assert simplest_winner(played, record(items(fill_rate=0.95), 10, 40), 40) == winner
