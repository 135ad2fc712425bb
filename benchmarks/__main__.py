"""python -m benchmarks [SECTION ...]"""

import tempfile
from pathlib import Path

import tyro

from benchmarks import control, critics, finite, peers, priority, speed
from benchmarks.harness import Bench

SECTIONS = {
    "grid": finite.grid,
    "problems": finite.problems,
    "priority": priority.priority,
    "gymnasium": finite.toy_text,
    "weightings": critics.weightings,
    "control": control.control,
    "critics": critics.candidates,
    "peers": peers.peers,
    "speed": speed.speed,
    "solver": speed.solver,
    "scaling": speed.scaling,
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
    with tempfile.TemporaryDirectory() as scratch:
        for section in sections or SECTIONS:
            SECTIONS[section](Bench(workers, cache or Path(scratch)))


if __name__ == "__main__":
    tyro.cli(main)
