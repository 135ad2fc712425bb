"""Running many measurements, and writing their tables into the docs."""

import hashlib
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from nbwpg_torch.experiments.workers import run_jobs

ROOT = Path(__file__).parent.parent
RESULTS, IMAGES = ROOT / "docs/results.md", ROOT / "docs/images"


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


def publish(name: str, headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table, and put it between its two markers in docs/results.md."""
    lines = [headers, ["---"] * len(headers), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(f"\n{table}\n", flush=True)
    markers = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    text, found = markers.subn(lambda m: f"{m[1]}{table}\n{m[2]}", RESULTS.read_text("utf-8"))
    assert found == 1, f"{RESULTS} has no place for the table {name}"
    RESULTS.write_text(text, "utf-8")
