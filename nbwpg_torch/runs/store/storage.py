"""Stored files, which carry a format version and never hold a pickle."""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import torch

from nbwpg_torch.atomic import refuse_link, write_bytes, writing
from nbwpg_torch.errors import InputError

FORMAT = 4
LOCK = "writer.lock"


@contextmanager
def lock(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system lets go if this process dies."""
    refuse_link(folder / LOCK)
    held = filelock.FileLock(folder / LOCK, timeout=0, thread_local=False)
    with writing(folder / LOCK):
        try:
            held.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another process is writing to {folder}. Wait for it, or stop it."
            ) from None
    try:
        yield
    finally:
        held.release()


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_bytes(path, (json.dumps({"format": FORMAT, **content}, indent=1) + "\n").encode())


def read_json(path: Path, advice: str) -> dict[str, Any]:
    try:
        return _versioned(json.loads(path.read_bytes()), path)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise _unreadable(path, error, advice) from error


def write_tensors(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **content}, buffer)
    write_bytes(path, buffer.getbuffer())


def read_tensors(path: Path, advice: str) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch does not check the sums that it writes
                raise zipfile.BadZipFile
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # damage surfaces as errors of many types
        raise _unreadable(path, error, advice) from error
    return _versioned(content, path)


def _versioned(content: Any, path: Path) -> dict[str, Any]:
    if not isinstance(content, dict) or "format" not in content:
        raise InputError(f"{path} was not written by nbwpg: it has no format version.")
    if content["format"] not in range(1, FORMAT + 1):
        raise InputError(
            f"{path} has format {content['format']}, and this release reads up to format {FORMAT}. "
            "Upgrade nbwpg-torch."
        )
    return content


def _unreadable(path: Path, error: Exception, advice: str) -> InputError:
    cause = getattr(error, "strerror", None) or "it is truncated or damaged"
    return InputError(f"Cannot read {path}: {cause}. {advice}")
