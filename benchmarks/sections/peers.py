"""What discounting loses at its very best, and other learners beside ours on lost sales."""

import tempfile
import time
from functools import partial
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit

from benchmarks.baselines import likeliest, train_peer
from benchmarks.costing import exact_cost
from benchmarks.harness import STEPS, Bench, cpu_time, publish, spread
from benchmarks.sections.operations import PLAIN, long_run, plain_run
from nbwpg_torch.mdp.exact.discounting import discounted_solution
from nbwpg_torch.mdp.exact.solver import optimal_series, solution_of
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.problems.models import model_of

DISCOUNTS = (0.9, 0.99, 0.999)
CASE, EQUAL_STEPS = "lost sales, lead 4, penalty 9", 300_000
# DynaPlex's generations, and in each: labelled states, rollouts for each action, and their length.
SIZES = [(1, 250, 40, 20), (1, 8_000, 200, 20), (2, 4_000, 50, 20)]
OUR_STEPS = [2_000_000, 10_000_000]


def discounting(bench: Bench) -> None:
    models = {name: problem.build() for name, problem in PROBLEMS.items()}
    models |= {name: model_of(problem) for name, (problem, _) in PLAIN.items()}
    rows = []
    for name, mdp in models.items():
        series = optimal_series(mdp)
        best = solution_of(series)
        rows.append((name, *(_loss(best, discounted_solution(series, x)) for x in DISCOUNTS)))
    publish("discounting", ("problem", *(f"discount {each}" for each in DISCOUNTS)), rows)


def _loss(best: Any, other: Any) -> str:
    """Biases can be compared only where the gains are equal, up to rounding."""
    gain, bias = best.gain - other.gain, best.bias - other.bias
    if gain > 1e-12 * max(abs(best.gain), 1e-3 * abs(bias)):
        percent = 100 * gain / abs(best.gain or 1)
        return f"{percent:{',.0f' if percent >= 10 else '.2g'}}% of gain"
    return f"{bias:.3g} of bias" if abs(bias) > 1e-10 * abs(best.bias) else "0"


def peer_run(algorithm: str, seed: int) -> dict[str, Any]:
    """The peers bootstrap across the time limit."""
    problem, make = PLAIN[CASE]
    model, pace = train_peer(algorithm, lambda: TimeLimit(make(True), 1000), 8, EQUAL_STEPS, seed)
    cost = exact_cost(problem, lambda states: likeliest(model, states.astype("float32")))
    return {"cost": cost, "seconds": pace * EQUAL_STEPS}


def peers(bench: Bench) -> None:
    methods = [(name, EQUAL_STEPS, partial(peer_run, name)) for name in ("TRPO", "PPO")]
    methods += [("ours", EQUAL_STEPS, partial(plain_run, CASE, True, steps=EQUAL_STEPS))]
    methods += [("ours", STEPS, partial(plain_run, CASE, True))]
    rows, results = [], bench.by_seed([job for *_, job in methods])
    speeds = [
        m[1] / np.median([r["seconds"] for r in runs])
        for m, runs in zip(methods, results, strict=True)
    ]
    for (name, steps, _), runs, speed in zip(methods, results, speeds, strict=True):
        gaps = spread(
            [100 * (run["cost"] / PLAIN[CASE][0].optimal_cost - 1) for run in runs], ".2f"
        )
        gaps = "[above](#inventory-and-queueing-networks)" if steps == STEPS else gaps
        rows.append((name, f"{steps:,}", gaps, f"{speed:,.0f}", f"{speed / speeds[0]:.1f}"))
    publish(
        "peers", ("method", "steps", "gap, %", "steps a CPU second", "speed relative to TRPO"), rows
    )


def dynaplex_run(sizes: tuple[int, int, int, int], seed: int) -> dict[str, float]:
    """From its own base-stock rule, with its own compiled model and mask, on one thread."""
    import dynaplex
    from dynaplex.modelling import DiscreteDist
    from dynaplex.models.lost_sales import BaseStockPolicy, LostSalesFeaturizer, LostSalesMDP

    (generations, n, m, h), problem = sizes, PLAIN[CASE][0]
    mdp = LostSalesMDP(problem.penalty, problem.holding, problem.lead, DiscreteDist.poisson(5))
    settings = {"n": n, "m": m, "h": h, "seed": seed, "machine": None, "torch_threads": 1}
    settings["train"] = {"epochs": 50, "lr": 1e-3, "val_fraction": 0.1}  # as in its tutorial
    began = time.process_time()
    with tempfile.TemporaryDirectory() as root:
        learner = dynaplex.DCL(
            mdp,
            BaseStockPolicy(mdp),
            features=LostSalesFeaturizer,
            root=root,
            verbose=False,
            **settings,
        )
        agent, seconds = learner.run(generations=generations)[-1], time.process_time() - began
        steps = h * sum(int(learner.samples(k).q_count.sum()) for k in range(generations))

    def policy(states: Any) -> Any:
        orders = np.arange(mdp.num_actions)
        allowed = (states.sum(1, keepdims=True) + orders <= mdp.max_system_inv) | (orders == 0)
        return agent.act({"v": states.astype("float32")}, allowed)

    return {"cost": exact_cost(problem, policy), "seconds": seconds, "steps": steps}


def specialist(bench: Bench) -> None:
    def row(name: str, runs: list[dict[str, Any]], steps: float = 0) -> tuple[str, ...]:
        gaps = [100 * (run["cost"] / PLAIN[CASE][0].optimal_cost - 1) for run in runs]
        steps = steps or np.median([run["steps"] for run in runs])
        return name, f"{steps / 1e6:,.1f}M", cpu_time(runs), spread(gaps, ".2f")

    given = {"lead": 4, "penalty": 9}
    ours = bench.by_seed([partial(long_run, "lost-sales", given, x, None) for x in OUR_STEPS])
    theirs = bench.by_seed([partial(dynaplex_run, sizes) for sizes in SIZES])
    rows = [row("ours", runs, steps) for steps, runs in zip(OUR_STEPS, ours, strict=True)]
    rows += [
        row("DynaPlex: generations={}, n={}, m={}, h={}".format(*sizes), runs)
        for sizes, runs in zip(SIZES, theirs, strict=True)
    ]
    publish("specialist", ("method", "steps", "CPU time", "gap, %"), rows)
