"""What discounting loses at its very best, and PPO and TRPO beside us on lost sales."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeLimit

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.baselines import likeliest, train_peer
from benchmarks.learning.operations import PLAIN, STEPS, exact_cost, plain_run
from nbwpg_torch.mdp.exact.discounting import discounted_solution
from nbwpg_torch.mdp.exact.solver import optimal_series, solution_of
from nbwpg_torch.problems.catalogue import PROBLEMS
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.report.wording import losses, percent

DISCOUNTS = (0.9, 0.99, 0.999)
CASE, EQUAL_STEPS = "lost sales, lead 4, penalty 9", 300_000


def discounting(bench: Bench) -> None:
    models = {name: problem.build() for name, problem in PROBLEMS.items()}
    models |= {name: model_of(problem) for name, (problem, _) in PLAIN.items()}
    rows = []
    for name, mdp in models.items():
        optimal, cells = optimal_series(mdp), []
        best = vars(solution_of(optimal))
        for discount in DISCOUNTS:
            gain, bias = losses(best, vars(discounted_solution(optimal, discount)))
            share = f"{percent(gain / abs(best['gain'] or 1))} of gain"
            cells.append(share if bias is None else f"{bias:.3g} of bias" if bias else "0")
        rows.append((name, *cells))
    publish("discounting", ("problem", *(f"discount {each}" for each in DISCOUNTS)), rows)


def peer_run(algorithm: str, seed: int) -> dict[str, Any]:
    """The peers bootstrap across the time limit."""
    problem, make = PLAIN[CASE]
    model, pace = train_peer(algorithm, lambda: TimeLimit(make(True), 1000), 8, EQUAL_STEPS, seed)
    cost = exact_cost(problem, lambda states: likeliest(model, states.astype("float32"))[:, None])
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
