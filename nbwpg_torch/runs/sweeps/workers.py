"""Running independent jobs here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from nbwpg_torch.envs.workers.pools import connect
from nbwpg_torch.errors import InputError, explain

Jobs = dict[int, Callable[[], Any]]
Results = Generator[tuple[int, Any], None, None]  # in the order of finishing
_ATTEMPTS = 3
_DYING = "Workers keep dying, perhaps for lack of memory."


def run_jobs(jobs: Jobs, workers: int = 1, scheduler: str | None = None) -> Results:
    if scheduler:
        yield from _on_cluster(jobs, scheduler)
    elif workers > 1:
        yield from _in_processes(dict(jobs), workers)
    else:
        yield from ((key, job()) for key, job in jobs.items())


def _in_processes(pending: Jobs, workers: int) -> Results:
    """A dead worker breaks the whole pool, so the jobs that remain go to a new one."""
    failures, context = 0, multiprocessing.get_context("spawn")
    while pending:
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(min(workers, len(pending)), context, _serve_parent)
        try:
            futures = {pool.submit(job): key for key, job in pending.items()}
            for future in as_completed(futures):
                yield futures[future], future.result()
                del pending[futures[future]]
                failures = 0
        except BrokenProcessPool as error:
            if (failures := failures + 1) == _ATTEMPTS:
                raise InputError(f"{_DYING} Try fewer --workers.") from error
        finally:
            for process in set(multiprocessing.active_children()) - others:
                process.kill()  # shutting down alone would wait for the jobs in hand
            pool.shutdown(cancel_futures=True)


def _serve_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(jobs: Jobs, address: str) -> Results:
    """The scheduler itself gives a dead worker's jobs to another."""
    client = connect(address)
    import distributed

    with client:
        futures = {client.submit(_call, job, pure=False): key for key, job in jobs.items()}
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                result, failure = future.result()
                if failure:
                    break
                yield futures[future], result
            else:
                return
        except distributed.KilledWorker as error:
            raise InputError(f"{_DYING} {error}") from error
        except (OSError, distributed.client.FutureCancelledError) as error:
            raise InputError(f"Lost the Dask scheduler at {address}: {error}") from error
        raise failure


_ONE_AT_A_TIME = threading.Lock()


def _call(job: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """The job's own error is returned, so that it cannot be taken for one of the network's."""
    # Building a network seeds torch's global generator, which a worker's threads share.
    with _ONE_AT_A_TIME:
        try:
            return job(), None
        except OSError as error:
            return None, InputError(f"A run failed on its worker: {explain(error)}")
        except Exception as error:
            return None, error
