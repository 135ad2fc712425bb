"""Running independent jobs here, in local processes, or on a Dask cluster."""

from collections.abc import Generator
from contextlib import closing
from typing import Any

from nbwpg_torch.envs.workers.pools import Cluster, Here, Jobs, Pool, Processes


def run_jobs(
    jobs: Jobs, workers: int = 1, scheduler: str | None = None
) -> Generator[tuple[int, Any], None, None]:
    """Each job's key and result, as it finishes. The first job to fail stops the others."""
    pool: Pool = Here()
    if scheduler:
        pool = Cluster(scheduler, for_requests=False)
    elif workers > 1:
        pool = Processes(min(workers, len(jobs)), one_thread=False)
    with closing(pool):
        for key, (result, error) in pool.run(jobs):
            if error is not None:
                raise error
            yield key, result
