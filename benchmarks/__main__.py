"""python -m benchmarks [SECTION ...]"""

import os
import sys
import tempfile
from pathlib import Path

import tyro

from benchmarks.harness import Bench
from benchmarks.learning import (
    breadth,
    calibration,
    control,
    critics,
    finite,
    operations,
    peers,
    priority,
    stalls,
    third_party,
)
from benchmarks.practice import ablation, goals, larger, rows, short_rules, specialist, unstable
from benchmarks.quick.cases import CASES
from benchmarks.quick.runner import check
from benchmarks.timing import learner, solver, speed, workers

SECTIONS = {
    "headline": operations.headline,
    "operations": operations.operations,
    "long": operations.long_runs,
    "larger": larger.larger,
    "networks": larger.networks,
    "unstable": unstable.unstable,
    "breadth": breadth.breadth,
    "ablation": ablation.ablation,
    "pairing": goals.pairing,
    "starts": goals.starts,
    "limits": goals.limits,
    "short-rules": short_rules.short_rules,
    "rows": rows.rows,
    "row-scaling": rows.row_scaling,
    "calibration": calibration.calibration,
    "settling": calibration.settling,
    "discounting": peers.discounting,
    "peers": peers.peers,
    "specialist": specialist.specialist,
    "control": control.control,
    "mujoco": control.mujoco,
    "mujoco-peer": control.mujoco_peer,
    "third-party": third_party.third_party,
    "grid": finite.grid,
    "problems": finite.problems,
    "vector-ties": operations.vector_ties,
    "priority": priority.priority,
    "shops": priority.shops,
    "stalls": stalls.stalls,
    "gymnasium": finite.toy_text,
    "weightings": critics.weightings,
    "solver": solver.solver,
    "learner": learner.learner,
    "speed": speed.speed,
    "scaling": speed.scaling,
    "adapter": workers.adapter,
    "workers": workers.workers,
    "minutes": workers.minutes,
}


def main(sections: tuple[str, ...] = (), /, workers: int = 2, cache: Path | None = None) -> None:
    """Measure, and rewrite the tables and figures of docs/results.md.

    Args:
        sections: By default, all of them.
        workers: Processes for learning runs. Timings always run alone.
        cache: A folder that keeps finished learning runs, so that a stopped call can go on.
    """
    if unknown := set(sections) - SECTIONS.keys():
        raise SystemExit(f"Unknown section {unknown.pop()!r}. Use {', '.join(SECTIONS)}.")
    os.environ["PYTHONWARNINGS"] = "ignore::UserWarning"  # of runs in the workers
    with tempfile.TemporaryDirectory() as scratch:
        for section in sections or SECTIONS:
            SECTIONS[section](Bench(workers, cache or Path(scratch)))


def quick(cases: tuple[str, ...] = (), /, seed: int = 300) -> None:
    """Check short runs against their recorded ranges. Exits with 1 if any misses.

    Args:
        cases: By default, all of them.
        seed: Of the training runs. The ranges should hold on any.
    """
    if unknown := set(cases) - CASES.keys():
        print(f"Unknown case {unknown.pop()!r}. Use {', '.join(CASES)}.", file=sys.stderr)
        sys.exit(2)
    if check({name: CASES[name] for name in cases or CASES}, seed):
        sys.exit(1)


if __name__ == "__main__":
    if sys.argv[1:2] == ["quick"]:
        tyro.cli(quick, args=sys.argv[2:], prog="python -m benchmarks quick")
    else:
        tyro.cli(main, prog="python -m benchmarks")
