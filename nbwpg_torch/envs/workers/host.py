"""What a worker does: it keeps some collectors open, and carries out requests on them.

As a program, it serves the parent that started it, and ends when that one does.
"""

import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import cloudpickle

from nbwpg_torch import imports
from nbwpg_torch.errors import EnvironmentFault, InputError, explain


class Request(NamedTuple):
    """Call `function(held, argument)` for each key, on what `opener(key)` made."""

    arguments: dict[Hashable, Any]
    function: bytes | None  # without one, those keys are closed
    opener: bytes | None = None  # it is sent only to a worker that turns out to need it
    sources: imports.Sources | None = None


class Host:
    def __init__(self) -> None:
        self.held: dict[Hashable, Any] = {}

    def serve(self, request: Request) -> dict[Hashable, Any] | InputError | None:
        """The results by key, or the user's error, or None if it needs the opener."""
        try:
            return self._serve(request)
        except InputError as error:
            return error
        except Exception as error:
            return EnvironmentFault(f"A worker failed: {explain(error)}")

    def _serve(self, request: Request) -> dict[Hashable, Any] | None:
        if request.function is None:
            for key in request.arguments.keys() & self.held.keys():
                self.held.pop(key).close()
            return {}
        if missing := [key for key in request.arguments if key not in self.held]:
            if request.opener is None:
                return None
            imports.receive(request.sources or {})
            for key in missing:
                self.held[key] = pickle.loads(request.opener)(key)
        function = pickle.loads(request.function)
        return {key: function(self.held[key], each) for key, each in request.arguments.items()}


def pickled(function: Callable[..., Any]) -> bytes:
    try:
        return cloudpickle.dumps(function)
    except Exception as error:
        raise InputError(
            f"Workers need a copy of the environment's maker, the policy and any rule, and one "
            f"cannot be copied ({explain(error)}). Open files, locks and connections in __init__."
        ) from error


def main() -> None:
    # Whatever the user's code prints or reads must keep out of the two pipes.
    source, sink = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    requests: queue.SimpleQueue[Request] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(source))
        finally:  # the pipe closes however the parent ends
            sys.stdout.flush()
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    host = Host()
    while True:
        pickle.dump(host.serve(requests.get()), sink, pickle.HIGHEST_PROTOCOL)
        sink.flush()
