"""What the program must do before it imports anything slow."""

import os
import signal
import sys
from pathlib import Path
from typing import Any


def prepare_program() -> None:
    """If this import starts the command line. A user's own program is left as it is."""
    script, as_module = Path(sys.argv[0] if sys.argv else ""), sys.argv[:1] == ["-m"]
    if as_module and __package__ not in sys.orig_argv[-len(sys.argv) :][:1]:
        return
    is_script = script.stem == "nbwpg" or script.resolve() == Path(__file__).parents[1] / "train.py"
    if as_module and sys.path[0] == str(Path.cwd()):
        sys.path.append(sys.path.pop(0))  # or a user's queue.py would hide Python's own
    # An interrupt inside a library's import gets lost, or gives a traceback.
    if (as_module or is_script) and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop)


def stop_cleanly() -> None:
    """Let Ctrl-C raise again, now that the imports are done."""
    if signal.getsignal(signal.SIGINT) is _stop:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _stop(number: int, frame: Any) -> None:
    os.write(2, b"Stopped.\n")
    os._exit(128 + number)
