"""Tuning a rule beside Optuna, learning from the tuned rule, and what tuning costs in time."""

import runpy
import time
from functools import partial, wraps
from itertools import product
from typing import Any

from benchmarks import plain
from benchmarks.costing import exact_cost
from benchmarks.harness import ROOT, STEPS, Bench, publish, spread, trained
from benchmarks.internals import batch_policy
from benchmarks.problems import larger, ruled
from benchmarks.problems.families import FAMILIES
from nbwpg_torch import train, tune
from nbwpg_torch.problems.operations import LostSales

BUDGET, TRIALS = 300_000, 100
RULES = {  # the problem, its rule, the ranges, and values near which the best lie
    "capped base stock": (
        partial(plain.LostSales, 4, 9, True),
        ruled.capped_base_stock,
        {"level": (0, 60), "cap": (0, 15)},
        (range(28, 32), range(5, 8)),
    ),
    "(s, S)": (
        ruled.BulkShop,
        ruled.reorder,
        {"point": (0, 200), "level": (0, 400)},
        (range(66, 82, 3), range(120, 150, 5)),
    ),
    "fleet of 12": (
        larger.Fleet,
        ruled.wear_limits,
        dict.fromkeys(("visit", "even", "odd"), (0, 6)),
        ([5], [3], [2]),
    ),
    "serial chain": (
        larger.SerialChain,
        ruled.echelon_levels,
        {"first": (0.0, 150), "second": (0.0, 120), "third": (0.0, 100), "store": (0.0, 60)},
        ([73], [62], [38], [21]),
    ),
}


def cost_of(name: str, *values: float) -> float:
    make, rule, ranges, _ = RULES[name]
    policy = partial(rule, **dict(zip(ranges, values, strict=True)))
    if isinstance(env := make(), plain.LostSales):
        return exact_cost(LostSales(4, 9), policy)
    return env.cost(policy).mean


def our_tuning(name: str, seed: int) -> float:
    values = tune(*RULES[name][:3], steps=BUDGET, seed=seed).summary["parameters"]
    return cost_of(name, *values.values())


def optuna_tuning(name: str, seed: int) -> float:
    import optuna

    make, rule, ranges, _ = RULES[name]
    env, steps = make(), BUDGET // TRIALS

    def objective(trial: Any) -> float:
        values = {
            key: (trial.suggest_int if isinstance(low, int) else trial.suggest_float)(
                key, low, high
            )
            for key, (low, high) in ranges.items()
        }
        seen, total = env.reset(seed=seed)[0], 0.0
        for step in range(steps):
            seen, reward, *_ = env.step(rule(seen, **values))
            total -= reward * (step >= steps // 10)
        return total

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, TRIALS)
    return cost_of(name, *map(study.best_params.get, ranges))


def tuning(bench: Bench) -> None:
    rows = []
    for name, (*_, near) in RULES.items():
        both = bench.by_seed([partial(run, name) for run in (our_tuning, optuna_tuning)])
        known = bench.run([partial(cost_of, name, *values) for values in product(*near)])
        best = min(*known, *both[0], *both[1])
        gaps = (spread([100 * (x / best - 1) for x in costs], ".2f") for costs in both)
        rows.append((name, f"{best:.3f}", *gaps))
    publish("tuning", ("rule", "best cost", "our gap, %", "Optuna's"), rows)


POOR = {  # problems on which base stock is poor, with the settings that they need
    "perishables, life 3": (ruled.NewestFirst, {}),
    "perishables, life 3, lead 1": (partial(ruled.NewestFirst, 3, 1), {}),
    "perishables, life 4": (partial(ruled.NewestFirst, 4), {}),
    "random lead times": (ruled.RandomLeads, {"duration_key": "time"}),
}


def base_stock_run(name: str, seed: int) -> dict[str, Any]:
    make, settings = POOR[name]
    rule = partial(ruled.base_stock, level=5)
    result = train(
        make, start_from=rule, ranges={"level": (0, 50)}, steps=STEPS, seed=seed, **settings
    )
    policies = partial(rule, **result.summary["parameters"]), batch_policy(result.act)
    gaps = [100 * (make().cost(policy).mean / make().best - 1) for policy in policies]
    return {"gaps": gaps, "returned": result.summary["returned"]}


def beyond_rules(bench: Bench) -> None:
    results = bench.by_seed([partial(base_stock_run, name) for name in POOR])
    rows = [
        (name, *(spread([run["gaps"][k] for run in runs], ".2f") for k in (0, 1)), _returned(runs))
        for name, runs in zip(POOR, results, strict=True)
    ]
    publish("beyond-rules", ("problem", "tuned base stock's gap, %", "the run's", "returned"), rows)


def family_run(name: str, seed: int) -> dict[str, Any]:
    """The rule starts two deviations from each first guess, and its ranges reach four."""
    env, make = FAMILIES[name](seed), partial(FAMILIES[name], seed)
    ranges = {
        f"knob{k}": (mean - 4.0 * x, mean + 4.0 * x) for k, (mean, x) in enumerate(env.guesses)
    }
    poor = partial(
        env.with_knobs, **{key: 0.75 * low + 0.25 * high for key, (low, high) in ranges.items()}
    )
    result = train(make, start_from=poor, ranges=ranges, steps=STEPS, seed=seed)
    policies = poor, partial(poor, **result.summary["parameters"]), batch_policy(result.act)
    gaps = [
        100 * env.gap(policy) for policy in (*policies, trained(make, steps=STEPS, seed=seed)[0])
    ]
    return {"gaps": gaps, "returned": result.summary["returned"]}


def tuned_starts(bench: Bench) -> None:
    names = [name for name, family in FAMILIES.items() if family.reference == "tuned rule"]
    rows = [
        (
            name,
            *(spread([run["gaps"][k] for run in runs], ".1f") for k in range(4)),
            _returned(runs),
        )
        for name, runs in zip(
            names, bench.by_seed([partial(family_run, x) for x in names]), strict=True
        )
    ]
    headers = "family", "the poor rule's gap, %", "tuned", "the run's", "learned from nothing"
    publish("tuned-starts", (*headers, "returned"), rows)


def bulk_run(seed: int) -> float:
    return ruled.BulkShop().cost(trained(ruled.BulkShop, steps=STEPS, seed=seed)[0]).mean


def many_sizes(bench: Bench) -> None:
    (costs,), near = bench.by_seed([partial(bulk_run)]), product(*RULES["(s, S)"][3])
    best = min(bench.run([partial(cost_of, "(s, S)", *values) for values in near]))
    row = f"{best:.2f}", spread([100 * (x / best - 1) for x in costs], "+.2f")
    publish("many-sizes", ("the best (s, S) rule", "the policy over it, %"), [row])


def timed_tuning(make: Any, rule: Any, ranges: dict[str, Any], steps: int) -> tuple[float, float]:
    """Microseconds for a step: in the simulator and the rule, and in all the rest of the run."""
    inside = 0.0

    def timed(function: Any) -> Any:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            nonlocal inside
            began, result = time.perf_counter(), function(*arguments, **keywords)
            inside += time.perf_counter() - began
            return result

        return call

    def timed_env() -> Any:
        env = make()
        env.step, env.reset = timed(env.step), timed(env.reset)
        return env

    began = time.perf_counter()
    tune(timed_env, timed(rule), ranges, steps=steps)
    return 1e6 * inside / steps, 1e6 * (time.perf_counter() - began - inside) / steps


def tuning_speed(bench: Bench) -> None:
    example, rows = runpy.run_path(str(ROOT / "examples/own_rows.py")), []
    ranges = {"each:safety": (0.0, 4), "each:cover": (1.0, 20)}
    for items in (30, 1000):
        own, rest = timed_tuning(
            partial(example["Kiosk"], items, 1.0), example["reorder"], ranges, BUDGET
        )
        rows.append((f"{items:,}", f"{own:.0f}", f"{rest:.0f}", f"{(own + rest) / items:.2f}"))
    headers = "rows", "the simulator and the rule", "all the rest", "in all, for each row"
    publish("tuning-speed", headers, rows)


def _returned(runs: list[dict[str, Any]]) -> str:
    return ", ".join(run["returned"] for run in runs)
