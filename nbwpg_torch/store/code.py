"""The user's own code that a run names: finding it again, and whether to trust it."""

import os
from pathlib import Path

from nbwpg_torch.errors import InputError, note
from nbwpg_torch.imports import file_of, module_files


def relative(name: str | None, folder: Path) -> str | None:
    """`file.py:Name` with its path taken from `folder`, so that the two can move together."""
    if name is None or (file := file_of(name)) is None:
        return name
    try:
        file = Path(os.path.relpath(file.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        file = file.resolve()
    return f"{file.as_posix()}:{name.rpartition(':')[2]}"


def located(name: str | None, folder: Path, first_folder: str | None) -> str | None:
    """Undo `relative`. The run may have moved with its project, or without it."""
    if name is None or (file := file_of(name)) is None:
        return name
    here = folder.resolve()
    places = [here / file, Path(first_folder or here) / file]
    if file.is_absolute():  # as format 1 stored it: look for its longest tail above the run
        tails = (Path(*file.parts[first:]) for first in range(1, len(file.parts)))
        places += [parent / tail for tail in tails for parent in (here, *here.parents)]
    places = [Path(os.path.normpath(place)) for place in places]
    return f"{next((p for p in places if p.is_file()), places[0])}:{name.rpartition(':')[2]}"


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
    what = module if file else f"the module {module}"
    note(f"This run imports {what}.")
