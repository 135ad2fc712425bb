"""PPO and TRPO at three discounts, beside us, on built-in problems and with one budget."""

import time
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.baselines import continuing, train_peer
from benchmarks.harness import Bench, publish
from nbwpg_torch import solve, train
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.problems.catalogue import PROBLEMS

NAMES, SEEDS, STEPS = ("B3", "lure", "queue"), (1000,), 51_200
DISCOUNTS = (0.9, 0.99, 0.999)


def judge(name: str, policy: Any, seconds: float) -> dict[str, Any]:
    problem = PROBLEMS[name]
    mdp = problem.build()
    values, best = evaluate(mdp, np.stack([policy, np.eye(2)[policy.argmax(-1)]])), solve(mdp)
    solved = abs(values.gain - best.gain) <= problem.gain_tolerance
    solved &= abs(values.bias - best.bias) <= problem.bias_tolerance
    return {"solved": solved.tolist(), "seconds": seconds}


def our_run(name: str, seed: int, policy: str | None) -> dict[str, Any]:
    began = time.perf_counter()
    table = train(name, policy=policy, seed=seed, steps=STEPS).summary["policy"]
    seconds = time.perf_counter() - began
    return judge(name, np.array([list(row.values()) for row in table.values()]), seconds)


def peer_run(name: str, seed: int, algorithm: str, discount: float) -> dict[str, Any]:
    env = continuing(name)
    model, seconds = train_peer(algorithm, env, STEPS, seed, gamma=discount)
    logits = model.policy.get_distribution(
        torch.arange(env.observation_space.n)
    ).distribution.logits
    return judge(name, logits.detach().double().softmax(-1).numpy(), seconds)


def peers(bench: Bench) -> None:
    methods = [("ours", our_run, (None,)), ("ours, `--policy mlp`", our_run, ("mlp",))]
    methods += [
        (f"{a}, discount {d}", peer_run, (a, d)) for a in ("TRPO", "PPO") for d in DISCOUNTS
    ]
    cases = [(name, seed) for name in NAMES for seed in SEEDS]
    results = bench.run([partial(f, *case, *more) for _, f, more in methods for case in cases])
    rows = []
    for index, (label, _, _) in enumerate(methods):
        runs = results[index * len(cases) : (index + 1) * len(cases)]
        shares = np.reshape([run["solved"] for run in runs], (len(NAMES), -1, 2)).mean(1)
        seconds = np.median([run["seconds"] for run in runs])
        cells = (f"{stochastic:.0%} / {greedy:.0%}" for stochastic, greedy in shares)
        rows.append((label, *cells, f"{STEPS:,}", f"{seconds:.1f} s"))
    publish("peers", ("method", *NAMES, "steps", "median time"), rows)
