"""What a worker does: it serves requests on environments that it keeps open, or runs whole jobs.

`main` is the program of a worker on this machine. Dask calls `serve` and `run_job` by itself.
"""

import os
import pickle
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cloudpickle

from nbwpg_torch import imports
from nbwpg_torch.errors import EnvironmentFault, InputError, explain

_ABANDONED = 3600.0  # seconds without a request, after which a Dask worker closes an environment


class Request(NamedTuple):
    """Call `function(held, argument)` for each key, where `held` is what `opener(key)` made."""

    arguments: dict[Hashable, Any]
    function: bytes | None  # None asks the worker to close what it holds under those keys
    opener: bytes | None = None  # sent only after a worker has replied that it lacks a key
    sources: imports.Sources | None = None  # the user's modules, which the opener may need


class Host:
    """Holds the objects that requests act on."""

    def __init__(self) -> None:
        self._held: dict[Hashable, Any] = {}
        self._last_use: dict[Hashable, float] = {}

    def serve(self, request: Request) -> dict[Hashable, Any] | InputError | None:
        """The results by key, or an error for the user, or None if it needs the opener."""
        try:
            return self._serve(request)
        except InputError as error:
            return error
        except Exception as error:
            return EnvironmentFault(f"A worker failed: {explain(error)}")

    def close_abandoned(self, in_use: Request) -> None:
        """A Dask worker outlives a run that is killed, which never closes its environments."""
        now = time.monotonic()
        self._last_use |= dict.fromkeys(in_use.arguments, now)
        stale = [key for key, used in self._last_use.items() if now - used > _ABANDONED]
        self.serve(Request({key: self._last_use.pop(key) for key in stale}, None))

    def _serve(self, request: Request) -> dict[Hashable, Any] | None:
        if request.function is None:
            for key in request.arguments.keys() & self._held.keys():
                self._held.pop(key).close()
            return {}
        if missing := [key for key in request.arguments if key not in self._held]:
            if request.opener is None:
                return None
            imports.receive(request.sources or {})
            for key in missing:
                self._held[key] = pickle.loads(request.opener)(key)
        function = pickle.loads(request.function)
        return {key: function(self._held[key], each) for key, each in request.arguments.items()}


def pickled(function: Callable[..., Any]) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(
            f"Workers need a copy of the environment's maker, the policy and any rule, and one "
            f"cannot be copied ({explain(error)}). Open files, locks and connections in __init__."
        ) from error


_HOST = Host()
_THREAD = ThreadPoolExecutor(1)


def serve(packed: bytes, may_be_abandoned: bool = False) -> Any:
    """The reply to a pickled request."""
    request = pickle.loads(packed)
    if may_be_abandoned:
        _HOST.close_abandoned(request)
    return _HOST.serve(request)


def run_job(packed: bytes) -> tuple[Any, BaseException | None]:
    """A pickled job's result, or its error. A raised error could be mistaken for the network's."""
    try:
        with imports.from_disk():
            return pickle.loads(packed)(), None
    except InputError as error:
        return None, error
    except OSError as error:
        return None, InputError(f"A run failed on its worker: {explain(error)}")
    except (Exception, SystemExit) as error:
        if not isinstance(error, MemoryError):  # which the command line reports in one line
            error.add_note(f"On the worker:\n{traceback.format_exc()}")  # pickling drops it
        return None, error


def on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run the tasks of a Dask worker in turn, however many threads it has.

    A simulation's greenlet cannot move between threads, and building a network seeds torch's
    global generator, which all threads share.
    """
    return _THREAD.submit(function, *arguments).result()


def main() -> None:
    """Call each function that arrives on standard input, and write its result to the output."""
    # Move the two pipes aside, so that the user's code cannot print into them or read from them.
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    tasks: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()

    def listen() -> None:
        """The pipe closes however the parent ends. This thread then ends even a busy worker."""
        try:
            while True:
                tasks.put(pickle.load(source))
        finally:
            sys.stdout.flush()
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        sink.write(cloudpickle.dumps(tasks.get()()))
        sink.flush()
