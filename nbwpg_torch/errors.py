"""The errors and notes that users are meant to read."""

import logging
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

REPEATED = ("measures", "limits", "ranges", "scenarios")  # their flags are singular, and repeat


class InputError(ValueError):
    """Something the user can put right. The command line prints it and exits with status 2."""


class EnvironmentFault(InputError):
    """The environment raised, or returned something that it must not."""


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """Report whatever the user's own code raises as `what`, with the original as its cause."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what}: {explain(error)}") from error


def explain(error: Exception) -> str:
    """The error, and the last line of the user's own code that it passed through."""
    libraries = (
        "site-packages",
        "<frozen",
        str(Path(__file__).parent),
        sysconfig.get_path("stdlib"),
    )
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(part in frame.filename for part in libraries)]
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def flag(name: str) -> str:
    """A setting's name on the command line."""
    return "--" + (name[:-1] if name in REPEATED else name).replace("_", "-")


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def note(message: str) -> None:
    """Something that the user should know, and that needs no action."""
    print(printable(message), file=sys.stderr)


def progress(message: str) -> None:
    """How far a long computation has come. The command line shows it, and so can `logging`."""
    logging.getLogger("nbwpg_torch").info(message)
