"""Whether runs end with a clear verdict, how often that is false, and what would cut the noise."""

import time
from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from benchmarks import plain
from benchmarks.harness import Bench, publish, spread
from benchmarks.internals import batch_policy
from benchmarks.known import generated
from benchmarks.problems import larger, ruled
from benchmarks.problems.horizons import problem_named
from benchmarks.sections.calibration import RUNS, covers
from nbwpg_torch import compare, train


def n_model_run(seed: int) -> dict[str, Any]:
    began, problem = time.process_time(), larger.NModel()
    result = train(larger.NModel, baseline=problem.rule, seed=seed)
    seconds, found = time.process_time() - began, result.summary["baseline"]
    cost, rule = (problem.cost(x).mean for x in (batch_policy(result.act), problem.rule))
    low, high = found["difference"]["interval"]["gain"]
    return {
        "answer": found["verdict"],
        "covers": low <= rule - cost <= high,
        "steps": result.summary["env_steps"],
        "seconds": seconds,
        "saving": 1 - cost / rule,
    }


def heavy_traffic_run(seed: int) -> dict[str, Any]:
    began, make = time.process_time(), generated("heavy traffic", seed)
    result = train(make, seed=seed)
    seconds, found = time.process_time() - began, result.summary
    return {
        "answer": "settled" if found["settled"] else "not settled",
        "covers": covers(found | {"truth": make().truth(result.act)}, "gain"),
        "steps": found["env_steps"],
        "seconds": seconds,
    }


def answers(bench: Bench) -> None:
    cases = {
        "the N-model, against its rule": bench.by_seed([partial(n_model_run)], 10)[0],
        "heavy traffic": bench.by_seed([partial(heavy_traffic_run)], RUNS)[0],
    }
    rows = [
        (
            name,
            _counted([run["answer"] for run in runs]),
            f"{sum(run['covers'] for run in runs)} of {len(runs)}",
            spread([run["steps"] / 1e6 for run in runs], ".1f"),
            spread([run["seconds"] for run in runs], ".0f"),
        )
        for name, runs in cases.items()
    ]
    headers = "problem", "answers", "true value within the interval", "steps, millions"
    publish("answers", (*headers, "CPU seconds"), rows)


def admit_below(seen: Any, jobs: int) -> int:
    return int(seen[0] < jobs - 0.5)


def keep_stock(seen: Any, level: int) -> int:
    return min(max(level - round(float(seen[0])), 0), 5)


EQUALS = {  # the problem, two rules with the same gain, and the steps for each
    "a rule and itself": ("admission", *(partial(admit_below, jobs=2) for _ in "ab"), 10_000),
    "two thresholds": ("admission", *(partial(admit_below, jobs=k) for k in (2, 3)), 30_000),
    "two stock levels": ("just-in-time", *(partial(keep_stock, level=k) for k in (3, 9)), None),
}


def verdict_between(name: str, seed: int) -> str:
    problem, first, second, steps = EQUALS[name]
    found = compare(problem_named(problem), {"a": first, "b": second}, steps=steps, seed=seed)
    return found["b"]["verdict"]


def false_verdicts(bench: Bench) -> None:
    results = bench.by_seed([partial(verdict_between, name) for name in EQUALS], 100)
    rows = [
        (name, f"{steps:,}" if steps else "none given", _counted(verdicts))
        for (name, (*_, steps)), verdicts in zip(EQUALS.items(), results, strict=True)
    ]
    publish("false-verdicts", ("rules", "steps", "verdicts"), rows)


PAIRS = {  # the problem, and two good rules
    "lost sales": (
        partial(plain.LostSales, 4, 9, True),
        *(partial(ruled.capped_base_stock, level=a, cap=b) for a, b in ((30, 6), (28, 15))),
    ),
    "fleet of 12": (
        larger.Fleet,
        *(partial(ruled.wear_limits, visit=5, even=3, odd=k) for k in (2, 3)),
    ),
    "N-model": (larger.NModel, *(lambda jobs, k=k: int(jobs[0] <= k) for k in (11, 5))),
}
_ROLLOUTS, _LENGTH, _WARM = 40, 5_000, 1_000


def rollout(make: Any, rule: Any, seed: int, reseeds: bool) -> tuple[np.ndarray, ...]:
    """The observations, rewards and durations after the warm-up."""
    env = make()
    seen, rows = env.reset(seed=seed)[0], []
    bits = env.np_random.bit_generator
    state = bits.state
    for key in np.random.default_rng(seed).integers(2**63, size=_WARM + _LENGTH).tolist():
        if reseeds:
            state["state"]["state"] = key * 0x9E3779B97F4A7C15  # it spreads 63 bits over 128
            bits.state = state
        seen, reward, _, _, info = env.step(rule(seen))
        rows.append((np.ravel(seen), reward, info.get("duration", 1)))
    return tuple(np.array(column[_WARM:], float) for column in zip(*rows, strict=True))


def gains(rollouts: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    """[2, R] plain, and with the change in value added to each reward.

    The values are quadratic in the observation, and fitted by least-squares TD on these rollouts.
    """

    def features(seen: np.ndarray) -> np.ndarray:
        first, second = np.triu_indices(seen.shape[1])
        return np.c_[seen, seen[:, first] * seen[:, second]]

    rewards, times = (np.array([each[k].sum() for each in rollouts]) for k in (1, 2))
    matrix = target = 0.0
    for seen, reward, time_taken in rollouts:
        x, excess = features(seen), reward - rewards.sum() / times.sum() * time_taken
        matrix, target = matrix + x[:-1].T @ (x[:-1] - x[1:]), target + x[:-1].T @ excess[1:]
    weights = np.linalg.lstsq(matrix, target, rcond=1e-10)[0]
    changes = np.array([np.diff(features(seen[[0, -1]]) @ weights)[0] for seen, *_ in rollouts])
    return np.array([rewards, rewards + changes]) / times


def paired_variances(make: Any, *rules: Any) -> list[float]:
    """Of the difference, times the steps: as it is, with values, and with a seed for each step."""
    found = []
    for reseeds in (False, True):
        both = [gains([rollout(make, x, k, reseeds) for k in range(_ROLLOUTS)]) for x in rules]
        found += (_LENGTH * (both[0] - both[1]).var(1, ddof=1)).tolist()
    return found[:3]


def pairing(bench: Bench) -> None:
    rows = [(name, *(f"{x:.3g}" for x in paired_variances(*pair))) for name, pair in PAIRS.items()]
    headers = "problem", "one seed for a rollout", "with the values", "a seed for each step"
    publish("pairing", headers, rows)


def _counted(words: list[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in Counter(words).most_common())
