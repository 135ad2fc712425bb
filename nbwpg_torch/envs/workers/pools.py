"""Where workers run: in this process, in others on this machine, or on a Dask cluster."""

import os
import pickle
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from nbwpg_torch.envs.workers.host import Host, Request
from nbwpg_torch.errors import EnvironmentFault, InputError, explain

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_WAIT = 30.0  # seconds for a cluster to have a worker
_FORGOTTEN = 3600.0  # seconds after which a Dask worker closes what a vanished run left open


class Lost(Exception):
    """A worker has died. Another has taken its place, and holds nothing yet."""


class Pool(ABC):
    size: int

    @abstractmethod
    def send(self, worker: int, request: Request) -> None:
        """It does not wait for the reply."""

    @abstractmethod
    def receive(self, worker: int) -> Any:
        """The reply to that worker's request. It raises `Lost` if there will be none."""

    def close(self) -> None:  # noqa: B027
        """Leave nothing running."""


def open_pool(workers: int | None, scheduler: str | None) -> Pool:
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


class Processes(Pool):
    """They are new programs, so a user's script needs no guard against being imported again."""

    def __init__(self, size: int) -> None:
        self.size, self._workers = size, [self._started() for _ in range(size)]

    def send(self, worker: int, request: Request) -> None:
        with suppress(OSError):  # its death shows when the reply is due
            pickle.dump(request, pipe := self._workers[worker].stdin, pickle.HIGHEST_PROTOCOL)
            pipe.flush()

    def receive(self, worker: int) -> Any:
        try:
            return pickle.load(self._workers[worker].stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self._stop(self._workers[worker])
            self._workers[worker] = self._started()
            raise Lost from None

    def close(self) -> None:
        while self._workers:
            self._stop(self._workers.pop())

    @staticmethod
    def _started() -> Any:
        """In a session of its own, so that Ctrl-C reaches only the parent, which saves first."""
        return subprocess.Popen(
            [sys.executable, "-c", "from nbwpg_torch.envs.workers.host import main; main()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        )

    @staticmethod
    def _stop(process: Any) -> None:
        with suppress(OSError):
            process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
        process.kill()
        process.wait()
        process.stdout.close()


class Cluster(Pool):
    """Each request is pinned to the Dask worker that holds its environments."""

    def __init__(self, address: str) -> None:
        self._client, self._address = connect(address), address
        try:
            self._places = self._living()
        except BaseException:
            self.close()
            raise
        self.size = len(self._places)
        self._pending: dict[int, Any] = {}

    def send(self, worker: int, request: Request) -> None:
        with self._connected():
            place, packed = self._places[worker], pickle.dumps(request)  # Dask would search in it
            self._pending[worker] = self._client.submit(_serve, packed, workers=[place], pure=False)

    def receive(self, worker: int) -> Any:
        future = self._pending.pop(worker)
        with self._connected():
            while self._places[worker] in self._client.nthreads():
                with suppress(TimeoutError):
                    return future.result(timeout=1)
            future.cancel()
            self._places[worker] = min(self._living(), key=self._places.count)
        raise Lost

    def close(self) -> None:
        self._client.close()

    def _living(self) -> list[str]:
        deadline = time.monotonic() + _WAIT
        while not (places := sorted(self._client.nthreads())):
            if time.monotonic() > deadline:
                raise EnvironmentFault(f"The Dask scheduler at {self._address} has no workers.")
            time.sleep(0.2)
        return places

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except (Lost, InputError):
            raise
        except Exception as error:
            raise EnvironmentFault(f"Dask failed at {self._address}: {explain(error)}") from error


def connect(address: str) -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError('--scheduler needs Dask. Run: pip install "dask[distributed]"') from error
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error


_HOST, _THREAD = Host(), ThreadPoolExecutor(1)  # a model's greenlet must stay on one thread
_LAST_USE: dict[Any, float] = {}


def _serve(packed: bytes) -> Any:
    def serve() -> Any:
        request, now = pickle.loads(packed), time.monotonic()
        _LAST_USE.update(dict.fromkeys(request.arguments, now))
        stale = [key for key, used in _LAST_USE.items() if now - used > _FORGOTTEN]
        _HOST.serve(Request({key: _LAST_USE.pop(key) for key in stale}, None))
        return _HOST.serve(request)

    return _THREAD.submit(serve).result()
