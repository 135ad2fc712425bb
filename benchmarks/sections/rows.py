"""One policy for many items, parts or servers."""

import time
from functools import partial
from typing import Any

from gymnasium.wrappers import TimeLimit

from benchmarks.baselines import likeliest, train_peer
from benchmarks.harness import Bench, cpu_time, publish, spread, usage
from benchmarks.internals import batch_policy, run_jobs
from benchmarks.problems.larger import Dispatch, Fleet, Items
from nbwpg_torch import train

CASES = {
    "10 items": (partial(Items, 10), 300_000),
    "50 items": (partial(Items, 50), 300_000),
    "20 items that differ": (partial(Items, 20, True), 300_000),
    "fleet of 12": (partial(Fleet, 12), 1_000_000),
    "fleet of 40": (partial(Fleet, 40), 1_000_000),
    "30 servers": (Dispatch, 1_000_000),
}
BESIDE_PPO = ("50 items", "fleet of 12")


def row_run(name: str, seed: int) -> dict[str, float]:
    """The policy for 10 items is also costed on 1,000."""
    (make, steps), began = CASES[name], time.process_time()
    result = train(make, policy="rows", steps=steps, seed=seed)
    found = usage(began) | {"gap": make().gap(batch_policy(result.act))}
    if name == "10 items":
        found["gap on 1,000"] = Items(1000).gap(batch_policy(result.act, 1000))
    return found


def ppo_run(name: str, seed: int) -> dict[str, float]:
    make, steps = CASES[name]
    model, pace = train_peer(
        "PPO", lambda: TimeLimit(make(), 1000), 32, steps, seed, batch_size=512
    )
    return {"seconds": pace * steps, "gap": make().gap(partial(likeliest, model), 0.1)}


def rows(bench: Bench) -> None:
    def line(name: str, steps: int, runs: Any, gap: str = "gap") -> tuple[Any, ...]:
        return name, f"{steps:,}", spread([100 * run[gap] for run in runs], ".2f"), cpu_time(runs)

    ours = dict(zip(CASES, bench.by_seed([partial(row_run, name) for name in CASES]), strict=True))
    lines = [line(name, CASES[name][1], runs) for name, runs in ours.items()]
    lines.insert(
        3, line("1,000 items, by the policy for 10", 300_000, ours["10 items"], "gap on 1,000")
    )
    peers = bench.by_seed([partial(ppo_run, name) for name in BESIDE_PPO])
    lines += [
        line(f"{x}, PPO", CASES[x][1], runs) for x, runs in zip(BESIDE_PPO, peers, strict=True)
    ]
    publish("rows", ("problem", "steps", "gap, %", "CPU time"), lines)


def size_run(count: int, steps: int) -> dict[str, float]:
    train(partial(Items, 3), policy="rows", steps=2_000)  # so that nothing is left to compile
    began = time.process_time()
    train(partial(Items, count), policy="rows", steps=steps)
    return usage(began)


def row_scaling(bench: Bench) -> None:
    lines, steps = [], 20_000
    for count in (10, 100, 1000):  # each in a new process, so that its peak memory is its own
        ((_, found),) = run_jobs({0: partial(size_run, count, steps)}, 2)
        each = 1e6 * found["seconds"] / steps
        lines.append(
            (
                f"{count:,}",
                f"{each:,.0f} µs",
                f"{each / count:.1f} µs",
                f"{found['megabytes']:,.0f} MB",
            )
        )
    publish("row-scaling", ("items", "CPU time for a step", "for each row", "peak memory"), lines)
