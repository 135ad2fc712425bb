"""Stopping a user's code that will never return, on any system and in any thread."""

import ctypes
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from nbwpg_torch.errors import EnvironmentFault, note

_TICK = 0.1  # seconds
_LEAST_WAIT, _TIMES_OVER = 3.0, 20  # seconds, and times what the same work took alone
_UNHEEDED = 5.0  # seconds, after which the code must be stuck where nothing can interrupt it


class Stalled(EnvironmentFault):
    """The user's code was interrupted, since it took far too long."""


class _Interrupt(BaseException):
    """It is no Exception, so that the user's own handlers let it pass."""


class Deadline:
    """A block that raises `Stalled(message)` after `seconds` by `clock`. It is cheap to enter."""

    _open: set["Deadline"] = set()  # noqa: RUF012
    _is_watched = False

    def __init__(self, seconds: float, clock: Callable[[], float], message: str) -> None:
        self._seconds, self._clock, self._message, self._then = seconds, clock, message, 0.0
        self.wakes = False  # whether a signal may be used to end a wait for a lock

    def __enter__(self) -> "Deadline":
        if not Deadline._is_watched:
            Deadline._is_watched = True
            threading.Thread(target=Deadline._watch, daemon=True).start()
        self._left, self._thread, self._fired = self._seconds, threading.get_ident(), 0
        self._open.add(self)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._open.discard(self)
        if self._fired:
            _raise_in(self._thread, None)
            if kind is _Interrupt:
                raise Stalled(self._message) from None

    @classmethod
    def _watch(cls) -> None:
        while not threading.Event().wait(_TICK):
            for deadline in cls._open.copy():
                deadline._tick()

    def _tick(self) -> None:
        # A pause of the whole process, as by Ctrl-Z, counts for hardly more than one tick.
        now = self._clock()
        self._left, self._then = self._left - min(now - self._then, 2 * _TICK), now
        if self._left > 0 or self not in self._open:
            return
        self._fired += 1
        _raise_in(self._thread, _Interrupt)
        if self.wakes:
            signal.pthread_kill(self._thread, signal.SIGURG)
        if self._fired == round(_UNHEEDED / _TICK):
            note(f"{self._message} It cannot be interrupted, so stop it, and add --copies 1.")


if hasattr(os, "register_at_fork"):  # no thread survives a fork
    os.register_at_fork(after_in_child=lambda: setattr(Deadline, "_is_watched", False))


@contextmanager
def beside_others(alone: float) -> Iterator[None]:
    """For work that took `alone` seconds in one copy, and is now done while others are open."""
    seconds = _LEAST_WAIT + _TIMES_OVER * alone
    message = (
        f"The environment's copies block each other: work that took {alone:.2g} s in one copy "
        f"alone had not ended after {seconds:.2g} s beside another."
    )
    deadline = Deadline(seconds, time.monotonic, message)
    with ExitStack() as stack:
        if hasattr(signal, "SIGURG") and threading.current_thread() is threading.main_thread():
            previous, deadline.wakes = signal.signal(signal.SIGURG, lambda *_: None), True
            stack.callback(signal.signal, signal.SIGURG, previous or signal.SIG_DFL)
        with deadline:
            yield


def _raise_in(thread: int, kind: type[BaseException] | None) -> None:
    """At that thread's next line of Python. None takes back what has not yet been raised."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread), kind and ctypes.py_object(kind)
    )
