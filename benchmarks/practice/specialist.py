"""DynaPlex's Deep Controlled Learning, the specialist for inventory, beside us on lost sales."""

import tempfile
import time
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.operations import PLAIN, exact_cost, long_run
from benchmarks.learning.peers import CASE

# Generations, and in each: labelled states, rollouts for each action, and their length. The first
# was the best of four tried near 2,000,000 steps, and the last was the best of three longer runs.
SIZES = [(1, 250, 40, 20), (1, 8_000, 200, 20), (2, 4_000, 50, 20)]
OUR_STEPS = [2_000_000, 10_000_000]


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
        return agent.act({"v": states.astype("float32")}, allowed)[:, None]

    return {"cost": exact_cost(problem, policy), "seconds": seconds, "steps": steps}


def specialist(bench: Bench) -> None:
    def row(name: str, runs: list[dict[str, Any]], steps: float = 0) -> tuple[str, ...]:
        gaps = [100 * (run["cost"] / PLAIN[CASE][0].optimal_cost - 1) for run in runs]
        steps = steps or np.median([run["steps"] for run in runs])
        seconds = np.median([run["seconds"] for run in runs])
        return name, f"{steps / 1e6:,.1f}M", f"{seconds:.0f} s", spread(gaps, ".2f")

    given = {"lead": 4, "penalty": 9}
    ours = bench.by_seed([partial(long_run, "lost-sales", given, x, None) for x in OUR_STEPS])
    theirs = bench.by_seed([partial(dynaplex_run, sizes) for sizes in SIZES])
    rows = [row("ours", runs, steps) for steps, runs in zip(OUR_STEPS, ours, strict=True)]
    rows += [
        row("DynaPlex: generations={}, n={}, m={}, h={}".format(*sizes), runs)
        for sizes, runs in zip(SIZES, theirs, strict=True)
    ]
    publish("specialist", ("method", "steps", "CPU time", "gap, %"), rows)
