"""The user's own code that a run names: finding it again, and whether to trust it."""

import os
from pathlib import Path

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.imports import after_file, file_of, module_files

FROM_PYTHON = "python"  # the stored name of a policy or a rule that was passed as an object
_KEYWORDS = (FROM_PYTHON, "random")
_PATH = "path:"  # it tells a stored path from the name of a built-in rule


def relative(name: str | None, folder: Path) -> str | None:
    """`file.py:Name` with its path taken from `folder`, so that the two can move together."""
    if name is None or (file := file_of(name)) is None:
        return name
    return f"{_from(folder, file).as_posix()}:{after_file(name)}"


def located(name: str | None, folder: Path, first_folder: str | None) -> str | None:
    """Undo `relative`. The run may have moved with its project, or without it."""
    if name is None or (file := file_of(name)) is None:
        return name
    here = folder.resolve()
    places = [here / file, Path(first_folder or here) / file]
    places = [Path(os.path.normpath(place)) for place in places]
    return f"{next((p for p in places if p.is_file()), places[0])}:{after_file(name)}"


def relative_rule(name: str | None, folder: Path) -> str | None:
    """The same for a rule, which may also be a run's folder or a CSV file."""
    if name is None or name in _KEYWORDS or file_of(name) or not os.path.exists(name):  # noqa: PTH110
        return relative(name, folder)
    return f"{_PATH}{_from(folder, Path(name)).as_posix()}"


def located_rule(name: str | None, folder: Path, first_folder: str | None) -> str | None:
    if name is None or not name.startswith(_PATH):
        return located(name, folder, first_folder)
    starts = folder.resolve(), Path(first_folder or folder.resolve())
    places = [Path(os.path.normpath(start / name.removeprefix(_PATH))) for start in starts]
    return str(next((place for place in places if place.exists()), places[0]))


def vet(name: str | None, folder: Path, trusted: bool) -> None:
    """Say what opening a run is about to import. Code that came with the run needs consent."""
    if name is None or ":" not in name:
        return
    module = name.rpartition(":")[0]
    files = [file] if (file := file_of(name)) else module_files(module)
    inside = [
        f
        for f in files
        if any(p.is_relative_to(folder.resolve()) for p in (f.absolute(), f.resolve()))
    ]
    if inside and not trusted:
        raise InputError(
            f"This run would import {inside[0]}, which lies inside its own folder and could do "
            "anything. Read it, and then add --trust-code (from Python, trust_code=True)."
        )
    what = file or f"the module {module}"
    note(f"This run imports {what}.")


def _from(folder: Path, path: Path) -> Path:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        return path.resolve()
