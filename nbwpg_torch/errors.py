"""The exceptions that users are meant to read."""

from collections.abc import Iterator
from contextlib import contextmanager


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
        raise InputError(f"{what}: {type(error).__name__}: {error}") from error
