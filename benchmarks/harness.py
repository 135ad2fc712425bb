"""Running many measurements, and writing their tables into the docs."""

import hashlib
import json
import os
import re
import statistics
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.internals import run_jobs

ROOT = Path(__file__).parent.parent
RESULTS, IMAGES = ROOT / "docs/results.md", ROOT / "docs/images"
SEEDS = range(200, 1000)  # the defaults were chosen mainly on lower ones


@dataclass(frozen=True)
class Bench:
    workers: int
    cache: Path

    def run(self, jobs: Sequence[partial]) -> list[Any]:
        """Each job's result. Those already in the cache are not run again."""
        names = (repr((job.func.__name__, job.args, job.keywords)).encode() for job in jobs)
        paths = [self.cache / f"{hashlib.sha256(name).hexdigest()[:16]}.json" for name in names]
        missing = {index: job for index, job in enumerate(jobs) if not paths[index].exists()}
        self.cache.mkdir(parents=True, exist_ok=True)
        for index, result in run_jobs(missing, self.workers):
            paths[index].write_text(json.dumps(result))
            print(jobs[index].func.__name__, *jobs[index].args, str(result)[:80], flush=True)
        return [json.loads(path.read_text()) for path in paths]

    def by_seed(self, jobs: Sequence[partial], count: int = 3) -> list[list[Any]]:
        """Each job's results, with each of the first seeds as its last argument."""
        results = self.run([partial(job, seed) for job in jobs for seed in SEEDS[:count]])
        return [results[first : first + count] for first in range(0, len(results), count)]


def spread(values: Sequence[float], form: str) -> str:
    """The median, and the range."""
    if len(values) == 1:
        return f"{values[0]:{form}}"
    return f"{statistics.median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def publish(name: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it between its two markers in docs/results.md."""
    lines = [headers, ["---"] * len(headers), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{table}\n", flush=True)
    markers = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text, found = markers.subn(lambda m: f"{m[1]}{table}\n{m[2]}", RESULTS.read_text("utf-8"))
    assert found == 1, f"{RESULTS} has no place for the table {name}"
    RESULTS.write_text(text, "utf-8")


def python(*arguments: Any, cwd: Path | str | None = None, **variables: str) -> str:
    """What a new Python process prints. It imports this checkout, and has these `variables` set."""
    line = [sys.executable, *map(str, arguments)]
    variables = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    done = subprocess.run(line, cwd=cwd, env=variables, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{line} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout


def nbwpg(*arguments: Any) -> str:
    """What that command prints."""
    return python("-m", "nbwpg_torch", *arguments)
