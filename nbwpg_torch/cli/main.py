"""The `nbwpg` program: parse, dispatch, and turn a user's mistake into a message."""

import atexit
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import tyro

from nbwpg_torch import startup
from nbwpg_torch.cli import commands
from nbwpg_torch.cli.arguments import COMMANDS, Sweep, Train, Tune
from nbwpg_torch.cli.words import PARSERS, gathered, given
from nbwpg_torch.errors import InputError, printable


def main(argv: Sequence[str] | None = None) -> None:
    # Collecting garbage while torch loads, and again at exit, takes a quarter of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the terminal
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    words = gathered(sys.argv[1:] if argv is None else argv)
    try:
        arguments = tyro.extras.subcommand_cli_from_dict(
            COMMANDS,
            prog="nbwpg",
            description="Reinforcement learning with no discount factor.",
            args=words or ["--help"],
            registry=PARSERS,
            config=(
                tyro.conf.FlagCreatePairsOff,
                tyro.conf.DisallowNone,
                tyro.conf.OmitArgPrefixes,
            ),
        )
        command = getattr(commands, type(arguments).__name__.lower())
        is_exact = command in (commands.solve, commands.envs) or (
            command is commands.export and not arguments.run
        )
        _load(needs_torch=not is_exact)
        if isinstance(arguments, Train | Tune | Sweep):
            command(arguments, given(arguments, words))
        else:
            command(arguments)
    except InputError as error:
        _fail(error, f"error: {error}", 2)
    except MemoryError as error:
        _fail(error, "error: out of memory. Try a smaller model or policy.", 2)
    except KeyboardInterrupt as error:
        _fail(error, "Stopped.", 128 + signal.SIGINT)
    except SystemExit as error:
        if error.code == 128 + signal.SIGTERM:
            _fail(error, "Stopped.", error.code)
        raise
    except BrokenPipeError:  # as in `nbwpg solve --json | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        signal.signal(signal.SIGTERM, previous)


def _load(needs_torch: bool) -> None:
    """Imports make many objects and no garbage, so collecting would only slow a short run."""
    if needs_torch:
        gc.disable()
        import_module("nbwpg_torch.runs.starting")
        gc.freeze()
        gc.enable()
    startup.stop_cleanly()


def _fail(error: BaseException, message: str, status: int) -> NoReturn:
    for line in "\n".join([message, *getattr(error, "__notes__", ())]).splitlines():
        print(printable(line), file=sys.stderr)
    sys.exit(status)
