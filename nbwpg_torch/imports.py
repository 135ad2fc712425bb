"""Importing a user's own file or module."""

import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from nbwpg_torch.errors import InputError, blaming


def file_of(name: str | None) -> Path | None:
    """The file in `file.py:Name`."""
    file = (name or "").rpartition(":")[0]
    return Path(file) if file.endswith(".py") else None


def from_file(name: str, what: str) -> Callable[..., Any]:
    """The class or function that `file.py:Name` names. `what` is its purpose, for a message."""
    path, attribute = file_of(name), name.rpartition(":")[2]
    assert path
    if not path.is_file():
        raise InputError(f"The {what} file {path} does not exist.")
    spec = importlib.util.spec_from_file_location(f"_nbwpg_{what}_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    search_in(path.resolve().parent)  # for the files that it imports in turn
    with blaming(f"Cannot import {path}"):
        spec.loader.exec_module(module)
    if not callable(getattr(module, attribute, None)):
        raise InputError(f"{path} defines no class or function called {attribute!r}.")
    return getattr(module, attribute)


def search_in(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def module_files(module: str) -> list[Path]:
    """The files that importing `module` would run first, found without running any."""
    files, places = [], [*sys.path, str(Path.cwd())]
    for part in module.split("."):
        if (spec := PathFinder.find_spec(part, places)) is None:
            break
        files += [Path(spec.origin)] if spec.origin else []
        places = list(spec.submodule_search_locations or ())
    return files
