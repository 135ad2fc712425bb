"""Writing files so that they appear whole or not at all."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from nbwpg_torch.errors import InputError

_WAITS = 0.01, 0.03, 0.1, 0.3, 1.0, 2.0  # seconds


class InUse(InputError):
    """Another program holds a file that was to be replaced."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the file system as one that the user can put right."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def refuse_link(path: Path) -> None:
    if path.is_symlink():
        raise InputError(
            f"{path} is a symbolic link, and nothing is written through one. Remove it."
        )


def write_bytes(path: Path, content: bytes | memoryview, *, overwrite: bool = True) -> None:
    with creating(path, overwrite=overwrite) as stream:
        stream.write(content)


@contextmanager
def creating(path: Path, *, overwrite: bool = True) -> Iterator[BinaryIO]:
    """A stream to a draft, which becomes `path` only if the block ends without an error."""
    # With a fixed name, each write clears the draft that a crash left. Writers that compete for
    # a new file need a draft each, or one could publish the other's unfinished work.
    draft = path.with_name(f".{path.name if overwrite else uuid.uuid4().hex}.part")
    with writing(path):
        try:
            draft.unlink(missing_ok=True)  # it could be a link, which must not be written through
            with draft.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if overwrite:
                rename(draft, path)
            else:
                _publish_new(draft, path)
        finally:
            with suppress(OSError):
                draft.unlink()


def rename(source: Path, path: Path) -> None:
    """Windows refuses while a virus scanner or a reader has either file open, so it tries again."""
    with writing(path):
        for wait in _WAITS:
            with suppress(PermissionError):
                source.replace(path)
                return
            time.sleep(wait)
    raise InUse(f"Cannot replace {path}: permission denied. Close any program that has it open.")


def _publish_new(draft: Path, path: Path) -> None:
    """Unlike a rename, a hard link fails if the name is taken."""
    try:
        path.hardlink_to(draft)
    except OSError:  # the name is taken, or the file system has no hard links
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            raise InputError(f"{path} already exists. Choose another name, or remove it.") from None
        rename(draft, path)
