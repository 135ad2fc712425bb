"""Starting from a rule, keeping a limit, and turning a policy into a short rule."""

import json
import statistics
import tempfile
from functools import partial
from typing import Any

from benchmarks import plain
from benchmarks.costing import base_stock, exact_cost, exact_gap, short_rule
from benchmarks.harness import SEEDS, Bench, nbwpg, publish, spread
from benchmarks.internals import batch_policy
from benchmarks.problems import larger
from benchmarks.problems.constrained import Constrained
from nbwpg_torch import train
from nbwpg_torch.problems.operations import OPERATIONS, LostSales

STEPS = 1_000_000
STARTS = {  # each with the effort of the simulation that costs a policy
    "serial chain": (larger.SerialChain, 0.5),
    "N-model": (larger.NModel, 1.0),
    "fleet of 12": (larger.Fleet, 1.0),
    "six-class network": (larger.Reentrant, 0.2),
}
EXPLAINED = "lost-sales", "criss-cross", "dual-sourcing"


def start_run(name: str, seed: int) -> dict[str, Any]:
    if name in STARTS:
        make, effort = STARTS[name]
        result = train(make, steps=STEPS, seed=seed, start_from=(problem := make()).rule)
        policies = batch_policy(result.act), problem.rule
        cost, rule = (problem.cost(policy, effort).mean for policy in policies)
    else:
        make, rule_of = partial(plain.LostSales, 4, 9, True), partial(base_stock, 28)
        result = train(make, steps=300_000, seed=seed, start_from=rule_of)
        policies = batch_policy(result.act), rule_of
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
        "returned the rule",
        "verdicts",
    )
    publish("starts", (*headers, "contradicted"), rows)


def limit_run(number: int | None, seed: int) -> dict[str, Any]:
    """On the shop, or else on the generated problem of that number."""
    if number is None:
        result = train(larger.ServiceShop, steps=STEPS, seed=seed, limits=["lost<=0.25"])
        found = (shop := larger.ServiceShop()).cost(batch_policy(result.act))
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


def explained(name: str, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        policy = batch_policy(train(name, seed=seed, run_dir=folder).act)
        found = json.loads(nbwpg("explain", folder, "--steps", 10_000, "--seed", seed, "--json"))
        policies = {"policy": policy, "rule": short_rule(found["file"])}
    gaps = {key: max(exact_gap(OPERATIONS[name][0](), x), 0) for key, x in policies.items()}
    return gaps | {"leaves": found["leaves"]}


def short_rules(bench: Bench) -> None:
    forms = {"leaves": ".0f", "rule": ".2f", "policy": ".2f"}
    results = bench.by_seed([partial(explained, name) for name in EXPLAINED])
    rows = [
        (name, *(spread([run[key] for run in runs], form) for key, form in forms.items()))
        for name, runs in zip(EXPLAINED, results, strict=True)
    ]
    publish("short-rules", ("problem", "leaves", "the short rule's gap, %", "the policy's"), rows)
