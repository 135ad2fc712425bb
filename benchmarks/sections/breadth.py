"""One set of defaults on many families of operations problems, half of them held out."""

import statistics
from collections.abc import Sequence
from functools import partial
from typing import Any

from gymnasium.wrappers import TimeLimit

from benchmarks.baselines import likeliest, train_peer
from benchmarks.harness import STEPS, Bench, cpu_time, publish, spread, trained
from benchmarks.problems.families import FAMILIES, HALVES


def our_run(family: str, seed: int) -> dict[str, float]:
    """The seed also draws the instance. `gap` is a share, and `seconds` are the training's CPU."""
    make = partial(FAMILIES[family], seed)
    policy, taken = trained(make, steps=STEPS, seed=seed)
    return {"gap": make().gap(policy), "seconds": taken["seconds"]}


def ppo_run(family: str, seed: int) -> dict[str, float]:
    """On 64 copies, with large minibatches, so that it takes only a few times our CPU time."""
    make = partial(FAMILIES[family], seed)
    model, pace = train_peer(
        "PPO", lambda: TimeLimit(make(), 1000), 64, STEPS, seed, batch=8192, batch_size=1024
    )
    return {"gap": make().gap(partial(likeliest, model)), "seconds": pace * STEPS}


def ours(half: str, bench: Bench) -> None:
    families = HALVES[half]
    results = bench.by_seed([partial(our_run, name) for name in families])
    rows = [
        (name, family.reference, spread(_gaps(runs), ".1f"), cpu_time(runs))
        for (name, family), runs in zip(families.items(), results, strict=True)
    ]
    rows.append(("median", "", _median_gap(results), ""))
    publish(f"breadth-{half}", ("family", "reference", "gap, %", "CPU time"), rows)


def ppo(bench: Bench) -> None:
    names = HALVES["held-out"]
    results = bench.by_seed([partial(ppo_run, name) for name in names])
    rows = [(x, spread(_gaps(runs), ".1f")) for x, runs in zip(names, results, strict=True)]
    publish("breadth-ppo", ("family", "PPO's gap, %"), [*rows, ("median", _median_gap(results))])


def _gaps(runs: Sequence[dict[str, Any]]) -> list[float]:
    return [100 * run["gap"] for run in runs]


def _median_gap(results: Sequence[Sequence[dict[str, Any]]]) -> str:
    return f"{statistics.median(statistics.median(_gaps(runs)) for runs in results):.1f}"
