"""Where workers run: in this process, in others on this machine, or on a Dask cluster.

A pool serves in two ways. A run sends each request to the worker that holds its environments. A
sweep hands over independent jobs, which any worker may take.
"""

import os
import pickle
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from nbwpg_torch.envs.workers import host
from nbwpg_torch.envs.workers.host import Host, Request, pickled
from nbwpg_torch.errors import EnvironmentFault, InputError, explain

Jobs = dict[int, Callable[[], Any]]
Outcome = tuple[Any, BaseException | None]  # a job's result, or else its error
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_WAIT = 30.0  # seconds that a run waits for a cluster to have a worker
_ATTEMPTS = 3  # at a job whose worker dies
# Ctrl-C is for the parent alone, which saves first.
_PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    f"from {host.__name__} import main; main()"
)
_DYING = "Workers keep dying, perhaps for lack of memory."


class Lost(Exception):
    """A worker has died. Another has taken its place, and holds nothing yet."""


class Pool(ABC):
    size: int

    @abstractmethod
    def send(self, worker: int, request: Request) -> None:
        """Start a request on that worker, without waiting for the reply."""

    @abstractmethod
    def receive(self, worker: int) -> Any:
        """The reply to that worker's request. It raises `Lost` if there will be none."""

    @abstractmethod
    def run(self, jobs: Jobs) -> Iterator[tuple[int, Outcome]]:
        """Each job's key and outcome, as it finishes. A dead worker's job is run again."""

    def close(self) -> None:  # noqa: B027
        """Leave nothing running."""


def open_pool(workers: int | None, scheduler: str | None) -> Pool:
    """A pool for a run's environments."""
    if scheduler:
        return Cluster(scheduler)
    return Processes(workers) if workers and workers > 1 else Here()


class Here(Pool):
    size = 1

    def __init__(self) -> None:
        self._host = Host()

    def send(self, worker: int, request: Request) -> None:
        self._request = request._replace(sources=None)

    def receive(self, worker: int) -> Any:
        return self._host.serve(self._request)

    def run(self, jobs: Jobs) -> Iterator[tuple[int, Outcome]]:
        return ((key, (job(), None)) for key, job in jobs.items())


class Processes(Pool):
    def __init__(self, size: int, one_thread: bool = True) -> None:
        """Without `one_thread`, NumPy has as many threads as here, so it rounds in the same way."""
        self._variables = _ONE_THREAD if one_thread else {}
        self.size, self._workers = size, [_Process(self._variables) for _ in range(size)]

    def send(self, worker: int, request: Request) -> None:
        self._workers[worker].submit(partial(host.serve, pickle.dumps(request)))

    def receive(self, worker: int) -> Any:
        try:
            return self._workers[worker].reply.result()
        except (EOFError, OSError, pickle.UnpicklingError):
            self._workers[worker].stop()
            self._workers[worker] = _Process(self._variables)
            raise Lost from None

    def run(self, jobs: Jobs) -> Iterator[tuple[int, Outcome]]:
        waiting, idle, deaths = list(reversed(jobs)), list(range(self.size)), Counter[int]()
        running: dict[Future[Any], tuple[int, int]] = {}
        while waiting or running:
            while waiting and idle:
                key, worker = waiting.pop(), idle.pop()
                task = partial(host.run_job, pickled(jobs[key]))
                running[self._workers[worker].submit(task)] = key, worker
            for reply in wait(running, return_when=FIRST_COMPLETED).done:
                key, worker = running.pop(reply)
                idle.append(worker)
                try:
                    yield key, self.receive(worker)
                except Lost:
                    deaths[key] += 1
                    if deaths[key] == _ATTEMPTS:
                        raise InputError(f"{_DYING} Try fewer --workers.") from None
                    waiting.append(key)

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()


class _Process:
    """A worker on this machine, which takes one task at a time.

    The libraries' pools do not fit. multiprocessing runs the user's script again unless it has a
    `__main__` guard, and loky silently replaces a worker whose memory grows, with all it holds.
    """

    def __init__(self, variables: dict[str, str]) -> None:
        self._process: Any = subprocess.Popen(
            # Without -P, a user's queue.py in the current folder would hide Python's own.
            [sys.executable, "-P", "-c", _PROGRAM],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | variables | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same on Windows
        )
        self.reply: Future[Any] = Future()  # to the latest task
        self.reply.set_result(None)

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        wait([self.reply])  # after an interruption, the previous reply may still be on its way
        with suppress(OSError):  # if the worker is dead, reading its reply will fail too
            pickle.dump(task, self._process.stdin)
            self._process.stdin.flush()
        self.reply = Future()
        threading.Thread(target=self._read, args=[self.reply], daemon=True).start()
        return self.reply

    def _read(self, reply: Future[Any]) -> None:
        try:
            reply.set_result(pickle.load(self._process.stdout))
        except Exception as error:
            reply.set_exception(error)

    def stop(self) -> None:
        with suppress(OSError):
            self._process.stdin.close()  # which tells the worker to end
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self._process.kill()
        self._process.wait()
        # Closing a pipe would block while a thread is still reading from it.
        self.reply.add_done_callback(lambda _: self._process.stdout.close())


class Cluster(Pool):
    def __init__(self, address: str, for_requests: bool = True) -> None:
        """Requests go to the workers that are there now. Jobs also go to those that join later."""
        try:
            import distributed
        except ImportError as error:
            raise InputError(
                '--scheduler needs Dask. Run: pip install "dask[distributed]"'
            ) from error
        try:
            self._client: Any = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
        self._address = address
        self._replies: dict[int, Any] = {}
        try:
            self._places = self._living() if for_requests else []  # each worker's address
        except BaseException:
            self.close()
            raise
        self.size = len(self._places)

    def send(self, worker: int, request: Request) -> None:
        task = partial(host.serve, pickle.dumps(request), may_be_abandoned=True)
        with self._connected():
            self._replies[worker] = self._submit(task, [self._places[worker]])

    def receive(self, worker: int) -> Any:
        reply = self._replies.pop(worker)
        with self._connected():
            # Dask would wait for ever for a dead worker that a task is pinned to.
            while self._places[worker] in self._client.nthreads():
                with suppress(TimeoutError):
                    return reply.result(timeout=1)
            reply.cancel()
            self._places[worker] = min(self._living(), key=self._places.count)
        raise Lost

    def run(self, jobs: Jobs) -> Iterator[tuple[int, Outcome]]:
        """The scheduler itself gives a dead worker's jobs to another."""
        from distributed import as_completed

        with self._connected():
            keys = {self._submit(partial(host.run_job, pickled(x))): k for k, x in jobs.items()}
            for reply in as_completed(keys, loop=self._client.loop):
                yield keys[reply], reply.result()

    def close(self) -> None:
        self._client.close()

    def _submit(self, task: Callable[[], Any], places: list[str] | None = None) -> Any:
        return self._client.submit(host.on_one_thread, task, workers=places, pure=False)

    def _living(self) -> list[str]:
        """The addresses of the workers, once there is at least one."""
        while not (places := sorted(self._client.nthreads())):
            try:
                self._client.wait_for_workers(1, timeout=_WAIT)
            except TimeoutError:
                message = f"The Dask scheduler at {self._address} has no workers."
                raise EnvironmentFault(message) from None
        return places

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Turn a failure of Dask's into a message for the user."""
        from distributed import KilledWorker

        try:
            yield
        except InputError:
            raise
        except KilledWorker as error:
            raise EnvironmentFault(f"{_DYING} {error}") from error
        except Exception as error:
            raise EnvironmentFault(f"Dask failed at {self._address}: {explain(error)}") from error
