"""How often a run's 95% intervals hold the true values of the policy that it returns."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import Bench, publish
from benchmarks.known import KINDS, generated
from nbwpg_torch import train

RUNS = 24  # of each kind
# A vector's run costs far more CPU time, and a smaller budget is also the harder test.
STEPS = {"table": 100_000, "vector": 30_000}


def calibration_run(kind: str, seed: int) -> dict[str, Any]:
    env = (make := generated(kind, seed))()
    key = None if env.mdp.duration is None else "hours"
    steps = STEPS["table" if env.inputs is None else "vector"]
    steps *= 5 if kind == "heavy traffic" and env.inputs is None else 1  # or none would settle
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = train(make, steps=steps, seed=seed, duration_key=key)
    summary = result.summary
    found = {name: summary[name] for name in ("estimate", "interval")}
    return found | {"truth": env.truth(result.act), "settled": summary["settled"]}


def covers(run: dict[str, Any], quantity: str) -> bool:
    low, high = run["interval"][quantity]
    return low - 1e-9 <= run["truth"][quantity] <= high + 1e-9


def row(name: str, runs: list[dict[str, Any]]) -> tuple[Any, ...]:
    settled = [run for run in runs if run["settled"]]
    cells = [f"{np.mean([covers(run, q) for run in settled]):.0%}" for q in ("gain", "bias")]
    for quantity in ("gain", "bias") if name != "all" else ():
        width = np.median([np.ptp(run["interval"][quantity]) / 2 for run in settled])
        cells.append(f"{width:.2g}" if width > 1e-5 else "0")
    return name, len(runs), f"{1 - len(settled) / len(runs):.0%}", *cells, *[""] * (4 - len(cells))


def calibration(bench: Bench) -> None:
    results = bench.by_seed([partial(calibration_run, kind) for kind in KINDS], RUNS)
    rows = [row(kind, runs) for kind, runs in zip(KINDS, results, strict=True)]
    rows.append(row("all", [run for runs in results for run in runs]))
    headers = "kind", "runs", "not settled", "coverage: gain", "coverage: bias"
    publish("calibration", (*headers, "margin: gain", "margin: bias"), rows)
