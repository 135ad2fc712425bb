"""Compiling the few loops that arrays cannot express."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


class _Cache(FunctionCache):
    """Numba's own raises on a file that a crash has left empty, and goes on doing so."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except (EOFError, pickle.UnpicklingError):
            self.flush()
            return None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Cached on disk where some folder allows it, and otherwise compiled in each process.

    The cache notices changes only to the function's own file, so it must call nothing from another.
    """
    dispatcher: Any = njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):
        dispatcher._cache = _Cache(function)
    return dispatcher
