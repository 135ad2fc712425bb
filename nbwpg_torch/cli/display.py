"""Everything that the terminal shows. Users' names are always text, never markup."""

import shlex
import shutil
import statistics
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Column, Table
from rich.text import Text

from nbwpg_torch.errors import printable

_MOST_ROWS = 50


def say(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))))


def table(headers: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    grid = Table(*(Column(header, overflow="fold") for header in headers), box=box.SIMPLE_HEAD)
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


def summary(report: dict[str, Any]) -> None:
    if report["policy"]:
        rows = []
        for state, chances in report["policy"].items():
            action = max(chances, key=chances.get)
            rows.append(
                (state, action, f"{chances[action]:.4f}", ", ".join(report["ties"].get(state, ())))
            )
        _states(("state", "action", "probability", "could not be told apart"), rows, "summary.json")
    known = [key for key in ("exact", "optimum") if report[key]]
    table(
        ("", "estimate", "95% interval", *known),
        (
            (
                quantity,
                report["estimate"][quantity],
                " to ".join(map(_cell, report["interval"][quantity])),
                *(report[key][quantity] for key in known),
            )
            for quantity in ("gain", "bias")
        ),
    )
    if report["gain_tolerance"]:
        say(f"The ties could hide up to {report['gain_tolerance']:.2g} of gain.")
    say(f"{report['env_steps']:,} environment steps in {report['train_seconds']:.1f} s.")
    for warning in report["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)


def solution(report: dict[str, Any]) -> None:
    _states(("state", "action"), list(report["policy"].items()), "--json")
    say(f"gain {_cell(report['gain'])}, bias {_cell(report['bias'])}")
    discount = report["blackwell_discount"]
    if discount is None:
        say("The discount factor that this problem would need is too near 1 to resolve.")
    elif discount == 0:
        say("Every discount factor picks a Blackwell-optimal policy.")
    else:
        digits = 3 - int(f"{1 - discount:e}".partition("e")[2])
        say(f"Discounting picks a Blackwell-optimal policy above {discount:.{digits}f}.")


def playback(report: dict[str, Any]) -> None:
    rows = [(key.replace("_", " "), value) for key, value in report.items() if key != "exact"]
    rows += [(f"exact {key}", value) for key, value in (report["exact"] or {}).items()]
    table(("most likely action", ""), (row for row in rows if row[1] is not None))


def sweep(rows: list[dict[str, Any]], optimum: dict[str, float] | None) -> None:
    lines = []
    for quantity in ("gain", "bias"):
        values = [row[quantity] for row in rows]
        best = optimum[quantity] if optimum else "unknown"
        lines.append((quantity, min(values), statistics.median(values), max(values), best))
    table(("exact" if optimum else "estimated", "least", "median", "most", "optimum"), lines)
    if optimum:
        say(f"Solved {sum(row['solved'] for row in rows):,} of {len(rows):,} runs.")


def program(name: str) -> str:
    """How to start it from here: this virtual environment may not be the active one."""
    own = Path(sys.executable).with_name(name)
    if shutil.which(name) == str(own) or not own.exists():
        return name
    return shlex.quote(str(own.relative_to(Path.cwd()) if own.is_relative_to(Path.cwd()) else own))


def _states(headers: Sequence[str], rows: Sequence[Sequence[Any]], where: str) -> None:
    table(headers, rows[:_MOST_ROWS])
    if len(rows) > _MOST_ROWS:
        say(f"{len(rows) - _MOST_ROWS:,} more states are in {where}.")


def _cell(value: Any) -> str:
    return f"{value + 0.0:.8g}" if isinstance(value, float) else str(value)
