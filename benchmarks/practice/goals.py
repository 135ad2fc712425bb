"""Comparing with a rule, starting from one, and keeping a limit."""

import statistics
from functools import partial
from typing import Any

import numpy as np

from benchmarks import plain
from benchmarks.harness import SEEDS, Bench, publish, spread
from benchmarks.learning.operations import batch_policy, exact_cost
from benchmarks.problems import larger
from benchmarks.problems.constrained import Constrained
from nbwpg_torch import compare, train
from nbwpg_torch.problems.operations import LostSales

STEPS = 1_000_000
STARTS = {  # each with the effort of the simulation that costs a policy
    "serial chain": (larger.SerialChain, 0.5),
    "N-model": (larger.NModel, 1.0),
    "fleet of 12": (larger.Fleet, 1.0),
    "six-class network": (larger.Reentrant, 0.2),
}


def base_stock(level: int, states: Any) -> Any:
    return (level - states.sum(-1, keepdims=True)).clip(0, 15).astype(int)


def paired_run(seed: int) -> dict[str, Any]:
    rules = {"low": "base-stock:16", "high": "base-stock:17", "same": "base-stock:16"}
    found = compare("lost-sales", rules, steps=10_000, seed=seed)
    return {
        "paired": found["high"]["difference"]["interval"]["gain"],
        "unpaired": float(
            np.hypot(*(np.ptp(found[k]["interval"]["gain"]) for k in ("low", "high")))
        ),
        "self": found["same"]["verdict"],
    }


def pairing(bench: Bench) -> None:
    (runs,) = bench.by_seed([partial(paired_run)], 100)
    low, high = (exact_cost(LostSales(), partial(base_stock, level)) for level in (16, 17))
    row = (
        spread([np.ptp(run["paired"]) / run["unpaired"] for run in runs], ".2f"),
        f"{sum(run['paired'][0] <= low - high <= run['paired'][1] for run in runs)} of 100",
        f"{sum(run['self'] == 'unclear' for run in runs)} of 100",
    )
    headers = "paired width over unpaired", "coverage", "`unclear` against itself"
    publish("pairing", headers, [row])


def start_run(name: str, seed: int) -> dict[str, Any]:
    if name in STARTS:
        make, effort = STARTS[name]
        result = train(make, steps=STEPS, seed=seed, start_from=(problem := make()).rule)
        cost, rule = (problem.cost(x, effort).mean for x in (batch_policy(result), problem.rule))
    else:
        make, rule_of = partial(plain.LostSales, 4, 9, True), partial(base_stock, 28)
        result = train(make, steps=300_000, seed=seed, start_from=lambda seen: rule_of(seen)[0])
        policies = lambda states: batch_policy(result)(states)[:, None], rule_of
        cost, rule = (exact_cost(LostSales(4, 9), policy) for policy in policies)
    return {"cost": cost, "rule": rule} | {
        k: result.summary["baseline"][k] for k in ("verdict", "kept_start")
    }


def starts(bench: Bench) -> None:
    names, rows = [*STARTS, "lost sales, lead 4, penalty 9"], []
    for name, runs in zip(
        names, bench.by_seed([partial(start_run, x) for x in names]), strict=True
    ):
        wrong = sum(x["verdict"] == ("worse" if x["cost"] < x["rule"] else "better") for x in runs)
        rows.append(
            (
                name,
                f"{runs[0]['rule']:.3f}",
                spread([run["cost"] for run in runs], ".3f"),
                spread([100 * (run["cost"] / run["rule"] - 1) for run in runs], "+.1f"),
                sum(run["kept_start"] for run in runs),
                ", ".join(run["verdict"] for run in runs),
                wrong,
            )
        )
    headers = (
        "problem",
        "the rule",
        "the policy",
        "over the rule, %",
        "returned the clone",
        "verdicts",
    )
    publish("starts", (*headers, "contradicted"), rows)


def limit_run(number: int | None, seed: int) -> dict[str, Any]:
    """On the shop, or else on the generated problem of that number."""
    if number is None:
        result = train(larger.ServiceShop, steps=STEPS, seed=seed, limits=["lost<=0.25"])
        found = (shop := larger.ServiceShop()).cost(batch_policy(result))
        values = found.mean, found.measures["lost"], shop.limit, shop.best, shop.price
    else:
        env = Constrained(number)
        result = train(
            partial(Constrained, number), steps=STEPS, seed=seed, limits=[f"use<={env.limit}"]
        )
        values = *env.cost_and_use(result.act), env.limit, *env.optimum()
    (limit,) = result.summary["limits"].values()
    names = "cost", "level", "limit", "best", "best_price"
    return dict(zip(names, map(float, values), strict=True)) | {
        "price": limit["price"],
        "verdict": limit["verdict"],
    }


def limits(bench: Bench) -> None:
    cases = {"service-level shop": bench.by_seed([partial(limit_run, None)], 10)[0]}
    generated = bench.by_seed([partial(limit_run, number) for number in SEEDS[:5]], 2)
    cases |= {f"generated {k}": runs for k, runs in enumerate(generated, 1)}
    rows = [
        (
            name,
            f"{sum(run['level'] <= run['limit'] for run in runs)} of {len(runs)}",
            spread([100 * (run["cost"] / run["best"] - 1) for run in runs], ".2f"),
            f"{statistics.median(run['price'] for run in runs):.2f}",
            f"{runs[0]['best_price']:.2f}",
            sum(
                run["verdict"] == ("met" if run["level"] > run["limit"] else "missed")
                for run in runs
            ),
        )
        for name, runs in cases.items()
    ]
    headers = "problem", "limit met", "gap, %", "price", "exact price"
    publish("limits", (*headers, "wrong verdicts"), rows)
