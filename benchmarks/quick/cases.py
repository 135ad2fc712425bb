"""The cases. A gap is how much more a policy costs than the optimum or the reference, in percent.

A range must hold on any seed. Widen one only after measuring several seeds, and keep it short of
the failure that its case names.
"""

import csv
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Discrete
from torch import nn

from benchmarks import generated, plain
from benchmarks.costing import (
    base_stock,
    exact_cost,
    exact_gap,
    mean_return,
    short_rule,
    simulated_cost,
)
from benchmarks.harness import nbwpg
from benchmarks.internals import batch_policy
from benchmarks.problems import features, horizons, larger
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.families import FAMILIES
from benchmarks.quick.runner import Case, Outcome
from nbwpg_torch import from_simulation, load_policy, solve, train
from nbwpg_torch.mdp.exact.evaluation import evaluate
from nbwpg_torch.problems.inventory import Items, LostSales
from nbwpg_torch.problems.queueing import CrissCross

CASES: dict[str, Case] = {}
_EITHER = "noisy or low-noise"  # they shade into each other, and some runs end near the border
_ROUNDING = -0.01  # the least gap to an optimum, which is recorded to a few digits


def case(regime: str, ranges: dict[str, tuple[float, float]]) -> Callable[..., Any]:
    def register(run: Callable[[int], Outcome]) -> Callable[[int], Outcome]:
        CASES[run.__name__.replace("_", "-")] = Case(run, regime, ranges)
        return run

    return register


def _shortfall(summary: dict[str, Any], quantity: str) -> float:
    return summary["optimum"][quantity] - summary["exact_act"][quantity]


def _error_in_margins(interval: list[float], truth: float) -> float:
    """How far the truth lies from the middle of a 95% interval, in half-widths."""
    return abs(np.mean(interval) - truth) / (np.ptp(interval) / 2)


# ---- Tables


@case("exact", {"gain below the optimum": (-1e-9, 1e-3), "bias below the optimum": (-0.01, 0.01)})
def paper(seed: int) -> Outcome:
    """The paper's own algorithm, where the highest bias has a poor gain. It draws nothing."""
    summary = train("B2", preset="paper-exact", seed=seed).summary
    return summary, [summary["optimum"][x] - summary["exact"][x] for x in ("gain", "bias")]


@case("table", {"runs solved, of 24": (19, 24), "its first run's bias less train's": (-0.01, 0.01)})
def tie(seed: int) -> Outcome:
    """A sweep where two policies tie in gain. If the bias does not decide, half are solved."""
    first = 24 * seed
    nbwpg("sweep", "--env", "queue", "--seeds", 24, "--seed", first, "--out", "sweep")
    rows = list(csv.DictReader(Path("sweep/results.csv").read_text().splitlines()))
    summary = train("queue", seed=first).summary
    difference = float(rows[0]["bias"]) - summary["exact"]["bias"]
    return summary, [sum(int(row["solved"]) for row in rows), difference]


@case("table", {"chance of the goal below the optimum": (-1e-9, 0.016)})
def episodes(seed: int) -> Outcome:
    """Every episode ends, so every policy has a gain of 0, and only the bias tells them apart."""
    summary = train("FrozenLake-v1", seed=seed).summary
    return summary, [_shortfall(summary, "bias")]


@case("table", {"gap, %": (0, 0.01), "stated saving over the exact one": (0.85, 1.15)})
def own_loop(seed: int) -> Outcome:
    """A model with its own loop, durations, masks and a baseline. Ignoring durations costs 8%."""
    wears = range(features.MOST_WEAR + 1)
    env = from_simulation(features.press, Discrete(len(wears)), Discrete(2))
    result = train(env, baseline=lambda wear: int(wear >= 4), steps=100_000, seed=seed)
    cost = features.press_cost(next(wear for wear in wears if result.act(wear)))
    gap = 100 * (cost / min(map(features.press_cost, wears[1:])) - 1)
    stated = result.summary["baseline"]["difference"]["gain"]
    return result.summary, [gap, stated / (features.press_cost(4) - cost)]


@case(
    "table",
    {"gap, %": (-1, 4.5), "use over the limit": (0.9, 1.01), "price over exact": (0.7, 1.4)},
)
def table_limit(seed: int) -> Outcome:
    """Beside the linear programme's optimum, which may randomise."""
    env = Constrained(200)
    limit = f"use<={env.limit}"
    result = train(partial(Constrained, 200), limits=[limit], steps=500_000, seed=seed)
    (cost, use), (best, price) = env.cost_and_use(result.act), env.optimum()
    stated = result.summary["limits"][limit]["price"]
    return result.summary, [100 * (cost / best - 1), use / env.limit, stated / price]


@case("observation-table", {"gain below the optimum, %": (_ROUNDING, 0.5)})
def repeating_vectors(seed: int) -> Outcome:
    """A network sees a shop's stock as a float, and many order sizes nearly tie."""
    mdp = generated.shop(0)
    views = np.arange(len(mdp.states), dtype=np.float32)[:, None]
    result = train(partial(generated.Shown, mdp, views), steps=200_000, seed=seed)
    gain = evaluate(mdp, np.eye(mdp.shape[1])[None, [result.act(view) for view in views]]).gain[0]
    return result.summary, [100 * (1 - gain / solve(mdp).gain)]


# ---- Inventory and queues, with the network critic


@case("noisy", {"gap, %": (_ROUNDING, 0.36), "error of its estimate, in half-widths": (0, 2)})
def lost_sales(seed: int) -> Outcome:
    """Without common random numbers, the gap is 0.44% or more."""
    result = train(partial(plain.LostSales, 4, 9, box=True), steps=300_000, seed=seed)
    cost = exact_cost(problem := LostSales(4, 9), batch_policy(result.act))
    error = _error_in_margins(result.summary["interval"]["gain"], -cost)
    return result.summary, [100 * (cost / problem.optimal_cost - 1), error]


@case(
    "noisy",
    {
        "gap, %": (_ROUNDING, 0.5),
        "the short rule's gap, %": (_ROUNDING, 0.6),
        "error of the stated saving, in half-widths": (0, 2),
    },
)
def commands(seed: int) -> Outcome:
    """From the command line: train beside a baseline, load the policy, and write a short rule."""
    flags = "--baseline", "base-stock:16", "--steps", 300_000, "--seed", seed, "--run-dir", "run"
    nbwpg("train", "--env", "lost-sales", *flags)
    nbwpg("explain", "run", "--steps", 10_000, "--seed", seed)
    summary, problem = json.loads(Path("run/summary.json").read_text()), LostSales()
    policies = batch_policy(load_policy("run").act), short_rule("run/short_rule.py")
    saving = exact_cost(problem, partial(base_stock, 16)) - exact_cost(problem, policies[0])
    error = _error_in_margins(summary["baseline"]["difference"]["interval"]["gain"], saving)
    return summary, [*(exact_gap(problem, policy) for policy in policies), error]


@case("noisy", {"gap, %": (_ROUNDING, 0.6)})
def own_module(seed: int) -> Outcome:
    """A module that needs autograd, under masks."""
    torch.manual_seed(seed)
    layers = nn.Linear(2, 32), nn.LayerNorm(32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh()
    module, shop = nn.Sequential(*layers, nn.Linear(32, 16)), features.CappedShop
    result = train(shop, policy=module, steps=200_000, seed=seed)
    gap = exact_gap(LostSales(), lambda states: [result.act(x, shop.info(x)) for x in 1.0 * states])
    return result.summary, [gap]


@case("noisy", {"gap, %": (_ROUNDING, 0.6)})
def workers(seed: int) -> Outcome:
    """Rollouts come from another process. One worker gives the same run as two to four do."""
    result = train(partial(plain.LostSales, 2, 4, box=True), workers=1, steps=200_000, seed=seed)
    return result.summary, [exact_gap(LostSales(), batch_policy(result.act))]


@case("noisy", {"gap, %": (_ROUNDING, 0.6), "steps simulated over the budget": (0.97, 1.05)})
def resume(seed: int) -> Outcome:
    """The simulator fails halfway, and the run is resumed, finished and then extended."""
    taken, failure = 0, "The simulator failed."

    class FailsOnce(plain.LostSales):
        def move(self, order: int) -> float:
            nonlocal taken
            if (taken := taken + 1) == 50_000:
                raise RuntimeError(failure)
            return super().move(order)

    make = partial(FailsOnce, 2, 4, box=True)
    try:
        train(make, steps=100_000, seed=seed, run_dir="run")
    except Exception as error:
        if failure not in str(error):
            raise
    else:
        raise AssertionError("The run hid the simulator's failure.")
    train(make, resume="run")
    summary = train(make, resume="run", steps=200_000).summary
    return summary, [exact_gap(LostSales(), batch_policy(load_policy("run").act)), taken / 200_000]


@case("noisy", {"gap, %": (_ROUNDING, 0.6)})
def improve_rule(seed: int) -> Outcome:
    """It starts from a rule whose gap is 6.4%."""
    make = partial(plain.LostSales, 4, 9, box=True)
    result = train(make, start_from=partial(base_stock, 28), steps=300_000, seed=seed)
    return result.summary, [exact_gap(LostSales(4, 9), batch_policy(result.act))]


@case(_EITHER, {"gap to the rule, %": (-0.5, 0.5)})
def keep_rule(seed: int) -> Outcome:
    """It starts from a tuned rule for four amounts, with far too few steps to learn as much."""
    chain = larger.SerialChain()
    result = train(larger.SerialChain, start_from=chain.rule, steps=100_000, seed=seed)
    return result.summary, [100 * chain.paired_gap(batch_policy(result.act), 0.2)]


@case(
    "noisy",
    {"gap, %": (-2, 4), "lost over the limit": (0.85, 1.04), "price over exact": (0.8, 1.25)},
)
def network_limit(seed: int) -> Outcome:
    """A shop with no penalty for lost sales. Without its limit, it would hold no stock."""
    shop, limit = larger.ServiceShop(), "lost<=0.25"
    result = train(larger.ServiceShop, limits=[limit], steps=1_000_000, seed=seed)
    cost, price = shop.cost(batch_policy(result.act)), result.summary["limits"][limit]["price"]
    gap = 100 * (cost.mean / shop.best - 1)
    return result.summary, [gap, cost.measures["lost"] / shop.limit, price / shop.price]


@case("events", {"gap, %": (_ROUNDING, 0.15)})
def criss_cross(seed: int) -> Outcome:
    """A queueing network, whose critic averages over the next event."""
    result = train(partial(plain.CrissCross, box=True), steps=500_000, seed=seed)
    return result.summary, [exact_gap(CrissCross(), batch_policy(result.act))]


@case("events", {"gap, %": (-0.5, 2.5)})
def unstable_start(seed: int) -> Outcome:
    """Under the first, random policy, a queue grows without bound."""
    make = partial(larger.Scheduling, 5, 0.85, 200)
    result = train(make, steps=300_000, seed=seed)
    return result.summary, [100 * make().paired_gap(batch_policy(result.act), 0.3)]


# ---- The bias, with the network critic


@case(f"{_EITHER} or transient", {"gain": (2.99, 3.001), "bias": (-4.5, -2.9)})
def late_buying(seed: int) -> Outcome:
    """Many policies tie in gain. Without the bias phase, the bias is -10 to -21."""
    result = train(horizons.problem_named("just-in-time"), steps=300_000, seed=seed)
    return result.summary, list(horizons.Blurred("just-in-time").worth(batch_policy(result.act)))


@case("transient", {"gain": (9.99, 10), "bias": (-260, -241)})
def build_out(seed: int) -> Outcome:
    """A line that is built can never be sold. With one too few, the gain is 9.84."""
    result = train(horizons.problem_named("build-out"), steps=1_000_000, seed=seed)
    return result.summary, list(horizons.Blurred("build-out").worth(batch_policy(result.act)))


# ---- Many axes, and rows


@case("noisy", {"gap to the rule, %": (-1, 2.5)})
def gate(seed: int) -> Outcome:
    """Eight parts share the cost of a visit. Without axes and their gate, the gap is about 5%."""
    make = partial(larger.Fleet, 8)
    result = train(make, steps=300_000, seed=seed)
    return result.summary, [100 * make().paired_gap(batch_policy(result.act), 0.3)]


@case("noisy", {"gap, %": (-0.1, 0.5), "gap on 100 items, %": (-0.1, 0.5)})
def rows(seed: int) -> Outcome:
    """One policy for ten items, which then serves a hundred."""
    result = train(larger.Items, policy="rows", steps=100_000, seed=seed)
    gaps = (larger.Items(n).gap(batch_policy(result.act, n), 0.15) for n in (10, 100))
    return result.summary, [100 * gap for gap in gaps]


@case("noisy", {"gap, %": (-1, 20)})
def runaway_rows(seed: int) -> Outcome:
    """Random orders are far above the demand. Unless rollouts are cut, the gap exceeds 80%."""
    given = {"items": 10, "most_order": 60}
    result = train("items", env_kwargs=given, policy="rows", steps=100_000, seed=seed)
    cost = simulated_cost(Items(**given), batch_policy(result.act), 100, 1_000)
    return result.summary, [100 * (cost / 10 / LostSales().optimal_cost - 1)]


# ---- Real-valued actions, seasons and control


@case(_EITHER, {"gap, %": (-0.5, 2)})
def mixed_action(seed: int) -> Outcome:
    """Whether to order, and how much."""
    result = train(features.Tank, steps=100_000, seed=seed)
    return result.summary, [100 * features.Tank().gap(result.act)]


@case("noisy", {"gap, %": (_ROUNDING, 1)})
def pricing(seed: int) -> Outcome:
    """A real-valued price for joining a queue."""
    make = partial(FAMILIES["queue-pricing"], 200)
    result = train(make, steps=200_000, seed=seed)
    return result.summary, [100 * make().gap(batch_policy(result.act))]


@case(_EITHER, {"reward an hour, over a year": (-1.02, -0.99), "warnings of a clock": (0, 0)})
def seasons(seed: int) -> Outcome:
    """The budget covers only eleven years. A season is no clock, since it comes round again."""
    result = train(features.Year, steps=100_000, seed=seed)
    clocks = sum("clock" in text for text in result.summary["warnings"])
    return result.summary, [_over_a_year(result.act), clocks]


@case("low-noise", {"reward an hour, over a year": (-1.02, -0.99)})
def recorded(seed: int) -> Outcome:
    """It learns from one recorded year, and is tested on another."""
    result = train(features.RecordedYear, steps=100_000, seed=seed)
    return result.summary, [_over_a_year(result.act)]


def _over_a_year(act: Callable[[Any], Any]) -> float:
    return mean_return(features.Year(), act, 1, features.Year.hours) / features.Year.hours


def _control(name: str, steps: int, seed: int) -> Outcome:
    result = train(name, steps=steps, seed=seed)
    return result.summary, [mean_return(gymnasium.make(name), result.act, 30)]


@case("momentum", {"return": (-175, -135)})
def pendulum(seed: int) -> Outcome:
    """A real-valued force on a body, under a time limit."""
    return _control("Pendulum-v1", 50_000, seed)


@case(f"novelty, then {_EITHER}", {"return": (-130, -90)})
def mountain_car(seed: int) -> Outcome:
    """Random actions never end an episode. Without the reward for novelty, the return is -200."""
    return _control("MountainCar-v0", 100_000, seed)
