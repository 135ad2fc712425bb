"""python -m benchmarks [SECTION ...], or python -m benchmarks quick [CASE ...]"""

import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import tyro

from benchmarks.harness import Bench
from benchmarks.quick.cases import CASES
from benchmarks.quick.runner import check
from benchmarks.sections import (
    answers,
    breadth,
    calibration,
    control,
    finite,
    horizons,
    operations,
    peers,
    planning,
    priority,
    rows,
    rules,
    solver,
    speed,
    third_party,
    tuning,
)

SECTIONS = {  # in the order of docs/results.md
    "headline": operations.headline,
    "operations": operations.operations,
    "larger": operations.larger_problems,
    "networks": operations.networks,
    "unstable": operations.unstable,
    "long": operations.long_runs,
    "breadth-tuning": partial(breadth.ours, "tuning"),
    "breadth-held-out": partial(breadth.ours, "held-out"),
    "breadth-ppo": breadth.ppo,
    "peers": peers.peers,
    "specialist": peers.specialist,
    "discounting": peers.discounting,
    "starts": rules.starts,
    "tuning": tuning.tuning,
    "tuned-starts": tuning.tuned_starts,
    "beyond-rules": tuning.beyond_rules,
    "many-sizes": tuning.many_sizes,
    "tuning-speed": tuning.tuning_speed,
    "limits": rules.limits,
    "short-rules": rules.short_rules,
    "rows": rows.rows,
    "row-scaling": rows.row_scaling,
    "vn2": planning.vn2,
    "vn2-earlier": planning.vn2_earlier,
    "stores": planning.stores,
    "plan-scaling": planning.plan_scaling,
    "calibration": calibration.calibration,
    "answers": answers.answers,
    "false-verdicts": answers.false_verdicts,
    "pairing": answers.pairing,
    "control": control.control,
    "mujoco": control.mujoco,
    "mujoco-peer": control.mujoco_peer,
    "third-party": third_party.third_party,
    "grid": finite.grid,
    "problems": finite.problems,
    "vector-ties": finite.vector_ties,
    "horizons": horizons.horizons,
    "network-ties": horizons.network_ties,
    "first-steps": horizons.first_steps,
    "priority": priority.priority,
    "shops": priority.shops,
    "gain-first": horizons.gain_first,
    "gymnasium": finite.toy_text,
    "solver": solver.solver,
    "learner": speed.learner,
    "speed": speed.speed,
    "scaling": speed.scaling,
    "workers": speed.workers,
}


def main(sections: tuple[str, ...] = (), /, workers: int = 2, cache: Path | None = None) -> None:
    """Measure, and rewrite the tables and figures of docs/results.md.

    For a short check that rewrites nothing, see `python -m benchmarks quick --help`.

    Args:
        sections: By default, all of them.
        workers: Processes for learning runs. Timings always run alone.
        cache: A folder that keeps finished learning runs, so that a stopped call can go on.
            Any change to the source of the package or the benchmarks starts afresh.
    """
    _require_known("section", sections, SECTIONS)
    warnings.simplefilter("ignore", UserWarning)
    os.environ["PYTHONWARNINGS"] = "ignore::UserWarning"  # of runs in the workers
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(workers, cache or Path(scratch))
        for section in sections or SECTIONS:
            SECTIONS[section](bench)


def quick(cases: tuple[str, ...] = (), /, seed: int = 300) -> None:
    """Check short runs against their recorded ranges. Exits with 1 if any misses.

    Args:
        cases: By default, all of them.
        seed: Of the training runs. The ranges should hold on any.
    """
    _require_known("case", cases, CASES)
    if check({name: CASES[name] for name in cases or CASES}, seed):
        sys.exit(1)


def _require_known(kind: str, names: tuple[str, ...], known: dict) -> None:
    if unknown := [name for name in names if name not in known]:
        print(f"Unknown {kind} {unknown[0]!r}. Use {', '.join(known)}.", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    if sys.argv[1:2] == ["quick"]:
        tyro.cli(quick, args=sys.argv[2:], prog="python -m benchmarks quick")
    else:
        tyro.cli(main, prog="python -m benchmarks")
