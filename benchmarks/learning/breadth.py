"""One set of defaults on many families of operations problems, half of them held out."""

from functools import partial

from benchmarks.harness import Bench, publish, spread
from benchmarks.learning.operations import STEPS, trained
from benchmarks.problems.families import FAMILIES, HALVES
from nbwpg_torch.training.config import Config


def run(family: str, seed: int, steps: int = STEPS) -> dict[str, float]:
    """The seed also draws the instance. `gap` is a share, and `seconds` are the training's CPU."""
    make = partial(FAMILIES[family], seed)
    (policy, taken), problem = trained(Config(steps=steps, seed=seed), make), make()
    return {"gap": problem.gap(policy), "best": problem.best, "seconds": taken["seconds"]}


def breadth(bench: Bench) -> None:
    for half, families in HALVES.items():
        results = bench.by_seed([partial(run, family) for family in families])
        rows = [
            (
                name,
                family.reference,
                spread([100 * each["gap"] for each in runs], ".1f"),
                spread([each["seconds"] for each in runs], ".0f"),
            )
            for (name, family), runs in zip(families.items(), results, strict=True)
        ]
        publish(f"breadth-{half}", ("family", "reference", "gap, %", "CPU seconds"), rows)
