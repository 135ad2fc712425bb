"""One set of defaults on many families of operations problems, half of them held out."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

from gymnasium.wrappers import TimeLimit

from benchmarks.harness import ROOT, Bench, publish, spread
from benchmarks.learning.baselines import likeliest, train_peer
from benchmarks.learning.operations import STEPS, policy_of, trained
from benchmarks.problems.families import FAMILIES, HALVES
from nbwpg_torch import load_policy
from nbwpg_torch.runs.config import Config

RELEASE = "890e62d"
IN_RELEASE = """
from benchmarks.problems.families import FAMILIES
from nbwpg_torch import train
train(lambda: FAMILIES[{family!r}]({seed}), steps={steps}, seed={seed}, run_dir="run")
"""


def run(family: str, seed: int) -> dict[str, float]:
    """The seed also draws the instance. `gap` is a share, and `seconds` are the training's CPU."""
    make = partial(FAMILIES[family], seed)
    (policy, taken), problem = trained(Config(steps=STEPS, seed=seed), make), make()
    return {"gap": problem.gap(policy), "best": problem.best, "seconds": taken["seconds"]}


def release_run(family: str, seed: int) -> dict[str, float]:
    """It trains with the earlier release, taken from git, and loads the result with this one."""
    with tempfile.TemporaryDirectory() as folder:
        code = subprocess.check_output(["git", "archive", RELEASE, "nbwpg_torch"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=code, cwd=folder, check=True)
        line = [sys.executable, "-c", IN_RELEASE.format(family=family, seed=seed, steps=STEPS)]
        subprocess.run(line, cwd=folder, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)
        return {"gap": FAMILIES[family](seed).gap(policy_of(load_policy(f"{folder}/run")))}


def ppo_family_run(family: str, seed: int) -> dict[str, float]:
    """On 64 copies, with large minibatches, so that it takes only a few times our CPU time."""
    make = partial(FAMILIES[family], seed)
    model, pace = train_peer(
        "PPO", lambda: TimeLimit(make(), 1000), 64, STEPS, seed, batch=8192, batch_size=1024
    )
    return {"gap": make().gap(partial(likeliest, model)), "seconds": pace * STEPS}


def breadth(bench: Bench) -> None:
    for half, families in HALVES.items():
        methods = {"ours": run}
        if half == "held-out":
            methods |= {RELEASE: release_run, "PPO": ppo_family_run}
        results = [bench.by_seed([partial(job, x) for x in families]) for job in methods.values()]
        gaps = [[[100 * each["gap"] for each in runs] for runs in found] for found in results]
        rows = [
            (
                name,
                family.reference,
                *(spread(each[k], ".1f") for each in gaps),
                f"{statistics.median(each['seconds'] for each in results[0][k]):.0f} s",
            )
            for k, (name, family) in enumerate(families.items())
        ]
        medians = (statistics.median(map(statistics.median, each)) for each in gaps)
        rows.append(("median", "", *(f"{median:.1f}" for median in medians), ""))
        headers = "family", "reference", *(f"gap, %: {x}" for x in methods), "our CPU time"
        publish(f"breadth-{half}", headers, rows)
