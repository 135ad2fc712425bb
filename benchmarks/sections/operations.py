"""Inventory and queueing networks, against their optima or the best known rules."""

import tempfile
from functools import partial
from typing import Any

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks import plain
from benchmarks.costing import exact_cost, simulated_cost
from benchmarks.harness import IMAGES, STEPS, Bench, cpu_time, publish, spread, trained
from benchmarks.problems import larger
from nbwpg_torch import train
from nbwpg_torch.problems.operations import OPERATIONS, CrissCross, DualSourcing, LostSales

PLAIN = {  # each as a model, and as a user would write it
    "lost sales, lead 2, penalty 4": (LostSales(2, 4), partial(plain.LostSales, 2, 4)),
    "lost sales, lead 4, penalty 9": (LostSales(4, 9), partial(plain.LostSales, 4, 9)),
    "criss-cross, BM": (CrissCross(), plain.CrissCross),
    "dual sourcing": (DualSourcing(), plain.DualSourcing),
}
LONG = [  # env, its arguments, steps, the best known cost, and copies and steps to cost a policy
    ("lost-sales", {"lead": 8, "penalty": 9}, 10_000_000, "7.491", (4_000, 4_000)),
    ("criss-cross", {"regime": "BH"}, 50_000_000, "15.094, optimal", None),
]
LARGER = {
    "N-model": larger.NModel,
    "serial chain": larger.SerialChain,
    "dual sourcing, lead 3": larger.DualSourcing,
}
NETWORKS = {  # the stations, and the rule to start from
    "six classes": (2, None),
    "twelve classes": (4, None),
    "twelve classes, from the rule": (4, "priority"),
}
NETWORK_STEPS = 30_000_000
PUBLISHED_PPO = {2: 14.13, 4: 32.17}  # by the stations
UNSTABLE = (5, 0.85, 300_000), (8, 0.9, 2_000_000)  # classes, load and steps


def plain_run(name: str, box: bool, seed: int, steps: int = STEPS) -> dict[str, Any]:
    problem, make = PLAIN[name]
    policy, taken = trained(partial(make, box), steps=steps, seed=seed)
    return taken | {"cost": exact_cost(problem, policy)}


def operations(bench: Bench) -> None:
    # On the others, the two kinds of space lead to the very same run.
    cases, rows = [(name, True) for name in PLAIN] + [("dual sourcing", False)], []
    results = bench.by_seed([partial(plain_run, *case) for case in cases])
    for (name, box), runs in zip(cases, results, strict=True):
        optimum, space = PLAIN[name][0].optimal_cost, "`Box`" if box else "`MultiDiscrete`"
        gaps = spread([100 * max(run["cost"] / optimum - 1, 0) for run in runs], ".2f")
        covered = sum(run["interval"][0] <= -run["cost"] <= run["interval"][1] for run in runs)
        coverage = f"{covered} of {len(runs)}"
        rows.append((name, space, runs[0]["critic"], optimum, gaps, coverage, cpu_time(runs)))
    headers = "problem", "observation", "critic", "optimum", "gap, %", "coverage"
    publish("operations", (*headers, "CPU time"), rows)


def larger_run(name: str, seed: int) -> dict[str, Any]:
    policy, taken = trained(LARGER[name], steps=STEPS, seed=seed)
    return taken | {"gap": LARGER[name]().paired_gap(policy)}


def larger_problems(bench: Bench) -> None:
    rows, results = [], bench.by_seed([partial(larger_run, name) for name in LARGER])
    for (name, make), runs in zip(LARGER.items(), results, strict=True):
        gaps = spread([100 * run["gap"] for run in runs], ".2f")
        rows.append((name, f"{make().best:.3f}", gaps, cpu_time(runs)))
    publish("larger", ("problem", "best known", "gap, %", "CPU time"), rows)


def network_run(stations: int, start: str | None, seed: int) -> dict[str, Any]:
    settings = {"env_kwargs": {"stations": stations}, "start_from": start}
    policy, taken = trained("reentrant", steps=NETWORK_STEPS, seed=seed, **settings)
    problem = larger.Reentrant(stations)
    cost, rule = problem.cost(policy), problem.cost(problem.rule)
    return taken | {"cost": cost.mean, "error": cost.error, "rule": rule.mean}


def networks(bench: Bench) -> None:
    rows, results = [], bench.by_seed([partial(network_run, *case) for case in NETWORKS.values()])
    for (name, (stations, _)), runs in zip(NETWORKS.items(), results, strict=True):
        cost, error = spread([x["cost"] for x in runs], ".2f"), max(x["error"] for x in runs)
        others = f"{runs[0]['rule']:.2f}", PUBLISHED_PPO[stations], larger.Reentrant(stations).best
        rows.append((name, cost, f"{error:.2f}", *others, cpu_time(runs)))
    headers = "network", "our cost", "its standard error", "the rule", "published PPO"
    publish("networks", (*headers, "best known", "CPU time"), rows)


def recovery_run(classes: int, load: float, steps: int, seed: int) -> dict[str, float]:
    """The seed also draws the instance."""
    make = partial(larger.Scheduling, classes, load, seed)
    (policy, _), problem = trained(make, steps=steps, seed=seed), make()
    # A random action gives each class an equal share of the server.
    busiest = classes * (problem.arrivals / problem.rates).max()
    return {"gap": problem.paired_gap(policy), "load": busiest}


def unstable(bench: Bench) -> None:
    results = bench.by_seed([partial(recovery_run, *case) for case in UNSTABLE])
    rows = [
        (
            *(classes, load, spread([run["load"] for run in runs], ".1f"), f"{steps:,}"),
            spread([100 * run["gap"] for run in runs], ".1f"),
        )
        for (classes, load, steps), runs in zip(UNSTABLE, results, strict=True)
    ]
    publish("unstable", ("classes", "load", "load under random actions", "steps", "gap, %"), rows)


def long_run(name: str, arguments: dict[str, Any], steps: int, costing: Any, seed: int) -> Any:
    policy, taken = trained(name, env_kwargs=arguments, steps=steps, seed=seed)
    problem = OPERATIONS[name][0](**arguments)
    cost = simulated_cost(problem, policy, *costing) if costing else exact_cost(problem, policy)
    return taken | {"cost": cost}


def long_runs(bench: Bench) -> None:
    jobs = [
        partial(long_run, name, given, steps, costing) for name, given, steps, _, costing in LONG
    ]
    rows = []
    for (name, given, steps, best, _), runs in zip(LONG, bench.by_seed(jobs), strict=True):
        label = " ".join([name, *(f"{key}={value}" for key, value in given.items())])
        costs = spread([run["cost"] for run in runs], ".3f")
        rows.append((f"`{label}`", f"{steps:,}", costs, best, cpu_time(runs)))
    publish("long", ("problem", "steps", "our cost", "best known", "CPU time"), rows)


def headline(bench: Bench) -> None:
    """The README's picture, which is the one that a default run leaves for TensorBoard."""
    with tempfile.TemporaryDirectory() as folder:
        train("lost-sales", run_dir=folder)
        image = EventAccumulator(folder).Reload().Images("policy")[-1]
    (IMAGES / "lost-sales.png").write_bytes(image.encoded_image_string)
