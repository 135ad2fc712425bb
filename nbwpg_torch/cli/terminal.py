"""Text, tables and progress on the terminal. Users' names are always text, never markup."""

import logging
import re
import shlex
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from nbwpg_torch.errors import printable

MOST_ROWS = 50
_PATIENCE = 2.0  # seconds of silence


def say(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))))


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    grid = Table(
        *(Column(Text(printable(header)), overflow="fold") for header in headers),
        box=box.SIMPLE_HEAD,
    )
    for row in rows:
        grid.add_row(*(Text(printable(_cell(value))) for value in row))
    Console().print(grid)


@contextmanager
def progress() -> Iterator[Callable[..., None]]:
    """Yields show(label, done, total, note). Off a terminal, it prints a line for each tenth."""
    console = Console(stderr=True)
    label, note = (TextColumn(f"{{task.fields[{key}]}}", markup=False) for key in ("label", "note"))
    columns = label, BarColumn(24), TaskProgressColumn(), TimeRemainingColumn(), note
    with Progress(*columns, console=console, disable=not console.is_terminal) as bar:
        task, tenth = bar.add_task("", total=None, label="starting", note=""), 0

        def show(label: str, done: int, total: int, note: str = "") -> None:
            nonlocal tenth
            bar.update(task, completed=done, total=total, label=printable(label), note=note)
            if bar.disable and tenth != (tenth := 10 * done // max(total, 1)) and done:
                print(f"{printable(label)} {done / total:4.0%} {note}", file=sys.stderr, flush=True)

        yield show


@contextmanager
def stages() -> Iterator[None]:
    """Show what `errors.progress` reports, once the work has proved to be long."""
    console, logger = Console(stderr=True), logging.getLogger("nbwpg_torch")
    began = shown = time.monotonic()

    class Stages(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            nonlocal shown
            status.update(Text(record.getMessage()))
            if not console.is_terminal and (now := time.monotonic()) - shown >= _PATIENCE:
                shown = now
                print(f"{now - began:4.0f} s: {record.getMessage()}", file=sys.stderr, flush=True)

    handler, level, status = Stages(), logger.level, console.status("reading")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with status if console.is_terminal else nullcontext():
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def notes(messages: Sequence[str]) -> None:
    rest = [f"There are {len(messages) - MOST_ROWS:,} more."] * (len(messages) > MOST_ROWS)
    for message in (*messages[:MOST_ROWS], *rest):
        print(f"warning: {printable(message)}", file=sys.stderr)


def program(name: str) -> str:
    """How to start it from here: this virtual environment may not be the active one."""
    found = shutil.which(name, path=Path(sys.executable).parent)
    if not found or shutil.which(name) == found:
        return name
    own = Path(found)
    return quoted(str(own.relative_to(Path.cwd()) if own.is_relative_to(Path.cwd()) else own))


def quoted(word: str) -> str:
    """For this system's shell. Windows knows no single quotes, and a path there holds no double."""
    if sys.platform != "win32":
        return shlex.quote(word)
    return word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"'


def _cell(value: Any) -> str:
    if value is None:
        return "unknown"
    return f"{value + 0.0:.8g}" if isinstance(value, float) else str(value)
