"""What a model's own loop costs, what workers bring, and how well a run keeps to its minutes."""

import gc
import resource
import time
from functools import partial
from typing import Any

from gymnasium.spaces import Discrete

from benchmarks import plain
from benchmarks.harness import Bench, publish
from benchmarks.problems.slow import Slow, SlowQueue
from nbwpg_torch import from_simulation, train
from nbwpg_torch.envs.problem import open_problem
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.training import Run

CASES = {
    "table": (SlowQueue, 200_000),
    "network": (Slow, 400_000),
    "network, longer": (Slow, 1_200_000),
}


def _counter(decide: Any, random: Any, count: int = 10**9) -> None:
    for now in range(count):
        decide(0, now=now, total_reward=now, totals={"seen": now, "kept": now}, mask=[True, True])


def adapter(bench: Bench) -> None:
    def seconds(work: Any) -> float:
        began = time.process_time()
        work()
        return time.process_time() - began

    env, count = from_simulation(_counter, Discrete(1), Discrete(2)), 200_000
    env.reset(seed=0)
    added = seconds(lambda: any(env.step(0) is None for _ in range(count)))
    added -= seconds(lambda: _counter(lambda *_, **__: 0, None, count))
    sizes = []
    for restarts in (1_000, 10_000):
        for _ in range(restarts):
            env.reset()
            env.step(0)
        sizes.append((len(gc.get_objects()), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))
    objects, kilobytes = (after - before for before, after in zip(*sizes, strict=True))
    row = f"{1e6 * added / count:.1f} µs", f"{objects} objects, {kilobytes} kB"
    publish("adapter", ("added to a decision", "growth over 10,000 restarts"), [row])


def workers_run(critic: str, count: int) -> dict[str, float]:
    (env, steps), began = CASES[critic], time.perf_counter()
    config = Config(steps=steps, workers=count)
    run, learned = Run(open_problem(config, env), config), time.process_time()
    run.finish()
    return {"wall": time.perf_counter() - began, "parent": time.process_time() - learned}


def workers(bench: Bench) -> None:
    """With two workers, the parent's own CPU time is the part that no more of them can shorten."""
    rows = []
    for critic, (_, steps) in CASES.items():
        one, two = Bench(1, bench.cache).run([partial(workers_run, critic, n) for n in (1, 2)])
        serial, times = two["parent"], {"1": one["wall"], "2": two["wall"]}
        times |= {f"{n}, estimated": serial + (one["wall"] - serial) / n for n in (8, 64, 512)}
        rows += [
            (
                critic.split(",")[0],
                f"{steps:,}",
                k,
                f"{x:.0f} s",
                f"{x / one['wall']:.2f}",
                f"{serial / x:.0%}",
            )
            for k, x in times.items()
        ]
    publish(
        "workers",
        ("critic", "steps", "workers", "wall time", "relative time", "the learner's share"),
        rows,
    )


def minutes_run(name: str) -> dict[str, float]:
    env = {"a table (B3)": "B3", "5 µs a step": partial(plain.LostSales, 2, 4, True)}.get(name)
    began = time.perf_counter()
    summary = train(env or partial(Slow, 5e-3), minutes=2).summary
    return {"seconds": time.perf_counter() - began, "steps": summary["env_steps"]}


def minutes(bench: Bench) -> None:
    names = "a table (B3)", "5 µs a step", "5 ms a step"
    runs = bench.run([partial(minutes_run, name) for name in names])
    rows = [
        (x, f"{run['steps']:,}", f"{run['seconds']:.0f} s")
        for x, run in zip(names, runs, strict=True)
    ]
    publish("minutes", ("simulator", "steps", "wall time"), rows)
