"""Running many measurements, and writing their tables into the docs."""

import hashlib
import json
import os
import re
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.internals import batch_policy, run_jobs
from benchmarks.problems.problem import Policy
from nbwpg_torch import train

ROOT = Path(__file__).parent.parent
RESULTS, IMAGES = ROOT / "docs/results.md", ROOT / "docs/images"
SEEDS = range(200, 1000)  # the defaults were chosen mainly on lower ones
STEPS = 2_000_000  # the budget of most runs on operations problems


def code_version() -> str:
    """A hash of the source of the package and of the benchmarks."""
    digest = hashlib.sha256()
    for path in sorted([*ROOT.glob("nbwpg_torch/**/*.py"), *ROOT.glob("benchmarks/**/*.py")]):
        digest.update(repr((path.relative_to(ROOT).as_posix(), path.read_bytes())).encode())
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Bench:
    workers: int
    cache: Path  # it has a folder for each version of the code
    version: str = field(default_factory=code_version)

    def run(self, jobs: Sequence[partial]) -> list[Any]:
        """Each job's result. Those that this version has already finished are not run again."""
        (folder := self.cache / self.version).mkdir(parents=True, exist_ok=True)
        paths = [folder / f"{_key(job)}.json" for job in jobs]
        missing = {index: job for index, job in enumerate(jobs) if not paths[index].exists()}
        for index, result in run_jobs(missing, self.workers):
            # A new worker imports the files as they are now, so its result may be of other code.
            if code_version() != self.version:
                raise SystemExit("The code has changed since the benchmarks began. Start again.")
            (draft := paths[index].with_suffix(".part")).write_text(json.dumps(result))
            draft.replace(paths[index])
            print(jobs[index].func.__name__, *jobs[index].args, str(result)[:80], flush=True)
        return [json.loads(path.read_text()) for path in paths]

    def by_seed(self, jobs: Sequence[partial], count: int = 3) -> list[list[Any]]:
        """Each job's results, with each of the first seeds as its last argument."""
        results = self.run([partial(job, seed) for job in jobs for seed in SEEDS[:count]])
        return [results[first : first + count] for first in range(0, len(results), count)]


def _key(job: partial) -> str:
    call = job.func.__module__, job.func.__name__, job.args, job.keywords
    return hashlib.sha256(repr(call).encode()).hexdigest()[:16]


def trained(env: Any, **settings: Any) -> tuple[Policy, dict[str, Any]]:
    """The policy of `train` for a batch of states, and what the run took."""
    began = time.process_time()
    result = train(env, **settings)
    stated = {"critic": result.summary["critic"], "interval": result.summary["interval"]["gain"]}
    return batch_policy(result.act), usage(began) | stated


def usage(began: float) -> dict[str, float]:
    """The CPU time since `began`, and this process's peak memory."""
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"seconds": time.process_time() - began, "megabytes": megabytes}


def cpu_time(runs: Iterable[dict[str, Any]]) -> str:
    return f"{statistics.median(run['seconds'] for run in runs):.0f} s"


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
