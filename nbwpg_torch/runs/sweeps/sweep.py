"""Many runs, cut into chunks that each train as one batch and are saved as they finish."""

import csv
import io
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nbwpg_torch import atomic
from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.policies.networks.build import BUILT_IN
from nbwpg_torch.runs import course, stages
from nbwpg_torch.runs.config import Config, plain_settings
from nbwpg_torch.runs.run import Run, Start
from nbwpg_torch.runs.sources import rules_of
from nbwpg_torch.runs.store import storage
from nbwpg_torch.runs.store.folder import FREE, RESULTS, Folder
from nbwpg_torch.runs.sweeps.batch import grid_starts, train_batch
from nbwpg_torch.runs.sweeps.workers import run_jobs

_MOST_RUNS = 1_000_000
_CHUNKS, _CHUNK_SIZES = 8, (10, 256)  # enough chunks to share out, each worth batching
_CHUNK_ENTRIES = 3_000_000  # bounds a chunk's memory


class Sweep:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.problem = folder, folder.problem()
        self.grid: bool = folder.record["grid"]
        starts = _starts(folder.config, folder.record["seeds"], self.grid)
        size = folder.record["chunk_size"]
        self.chunks = [starts[first : first + size] for first in range(0, len(starts), size)]

    @classmethod
    def create(
        cls, out: Path, config: Config, seeds: int | None, grid: bool, trust_code: bool = False
    ) -> "Sweep":
        seeds = (1 if grid else 10) if seeds is None else seeds
        if not 1 <= seeds * len(_starts(config, 1, grid)) <= _MOST_RUNS:
            raise InputError(f"--seeds must give between 1 and {_MOST_RUNS:,} runs.")
        if grid and config.init:
            raise InputError("--grid chooses the starts. Leave out --init.")
        problem = open_problem(config)
        starts = _starts(config, seeds, grid)
        run = Run(
            problem, config, rules_of(config, problem, trust_code=trust_code), None, starts[:1]
        )
        with closing(run):  # bad settings fail before a folder is made
            course.play(run, stages.probe)
            run.open_learner()
        problem, config, size = run.problem, run.config, _chunk_size(run, len(starts))
        folder = Folder.create(
            out, "sweep", problem, config, seeds=seeds, grid=grid, chunk_size=size
        )
        folder.trust_code = trust_code
        return cls(folder)

    @classmethod
    def resume(
        cls, folder: Folder, asked: dict[str, Any], seeds: int | None, grid: bool, out: Path | None
    ) -> "Sweep":
        folder.check_unchanged(asked := plain_settings(asked), out)
        folder.config = replace(
            folder.config, policy=folder.policy(), **{k: asked[k] for k in FREE if k in asked}
        )
        folder.vet_rules()
        if seeds not in (None, folder.record["seeds"]) or grid > folder.record["grid"]:
            raise InputError("--resume keeps the sweep's own --seeds and --grid. Leave them out.")
        return cls(folder)

    def finish(
        self, workers: int, scheduler: str | None, watch: Callable[[int, int], None]
    ) -> list[dict[str, Any]]:
        """Train the chunks that are missing, write the table, and return every chunk's results."""
        with storage.lock(self.folder.path):
            return self._finish(workers, scheduler, watch)

    def _finish(
        self, workers: int, scheduler: str | None, watch: Callable[[int, int], None]
    ) -> list[dict[str, Any]]:
        paths = [self.folder.path / "chunks" / f"{n:05}.json" for n in range(len(self.chunks))]
        atomic.refuse_link(paths[0].parent)
        with atomic.writing(paths[0].parent):
            paths[0].parent.mkdir(exist_ok=True)
        jobs: dict[int, Callable[[], Any]] = {
            index: partial(
                train_batch,
                self.problem,
                self.folder.config,
                self.chunks[index],
                trust_code=self.folder.trust_code,
            )
            for index, path in enumerate(paths)
            if not path.exists()
        }
        total = sum(map(len, self.chunks))
        done = total - sum(len(self.chunks[index]) for index in jobs)
        watch(done, total)
        with closing(run_jobs(jobs, workers, scheduler)) as finished:
            for index, result in finished:
                storage.write_json(paths[index], result)
                done += len(self.chunks[index])
                watch(done, total)
        results = [storage.read_json(path, "Remove it and resume.") for path in paths]
        rows, text = [row for result in results for row in result["rows"]], io.StringIO()
        table = csv.DictWriter(
            text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
        )
        table.writeheader()
        table.writerows(rows)
        atomic.write_bytes(self.folder.path / RESULTS, text.getvalue().encode())
        return results


def _starts(config: Config, seeds: int, grid: bool) -> list[Start]:
    inits = [start.init for start in grid_starts(0)] if grid else [config.init]
    return [Start(config.seed + offset, init) for offset in range(seeds) for init in inits]


def _chunk_size(run: Run, runs: int) -> int:
    """It never depends on the workers, so neither do the results."""
    problem, config, learner = run.problem, run.config, run.learner
    if not (problem.is_model and problem.spaces.is_finite) or config.policy not in BUILT_IN:
        return 1  # environments step one by one, and a user's module may hold unshared state
    if run.rules.baseline:
        return 1
    pairs = learner.sampler.available[0].size
    entries = pairs * max(1 if learner.actor.is_tabular else learner.theta.shape[1], 100)
    wanted = min(max(-(-runs // _CHUNKS), _CHUNK_SIZES[0]), _CHUNK_SIZES[1])
    return max(min(wanted, _CHUNK_ENTRIES // entries), 1)
