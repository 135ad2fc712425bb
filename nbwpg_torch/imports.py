"""Importing a user's own file or module, here or on a worker that cannot see their files.

A worker is sent the modules' text, and imports it. cloudpickle's `register_pickle_by_value` would
copy their objects, which fails on a global lock or open file, and on an import inside a function.
"""

import importlib.util
import os
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from nbwpg_torch.errors import InputError, blaming

Sources = dict[str, tuple[str, bytes]]  # by a module's name, its file and its text
_RECEIVED: Sources = {}  # on a worker, all that runs have sent to it
_FILE_AND_NAME = re.compile(r"(.*\.py):([^:]*|\w+:.*)", re.DOTALL)


def file_of(name: str | None) -> Path | None:
    """The file in `file.py:Name`, which a rule may follow with `:keyword=value`."""
    found = _FILE_AND_NAME.fullmatch(name or "")
    return Path(found[1]) if found else None


def after_file(name: str) -> str:
    """What follows that file and its colon."""
    found = _FILE_AND_NAME.fullmatch(name)
    assert found
    return found[2]


def from_file(name: str, what: str) -> Callable[..., Any]:
    """The class or function that `file.py:Name` names. `what` is its purpose, for a message."""
    path, attribute = file_of(name), after_file(name)
    assert path
    if (alias := _alias(path, what)) in _RECEIVED:
        with blaming(f"Cannot import {path}"):
            return getattr(importlib.import_module(alias), attribute)
    if not path.is_file():
        raise InputError(f"The {what} file {path} does not exist.")
    spec = importlib.util.spec_from_file_location(alias, path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    search_in(path.resolve().parent)  # for the files that it imports in turn
    with blaming(f"Cannot import {path}"):
        spec.loader.exec_module(module)
    if not callable(getattr(module, attribute, None)):
        raise InputError(f"{path} defines no class or function called {attribute!r}.")
    return getattr(module, attribute)


def source_of(path: Path, what: str) -> bytes:
    """The text that `from_file` would run for that file."""
    if (alias := _alias(path, what)) in _RECEIVED:
        return _RECEIVED[alias][1]
    return path.read_bytes() if path.is_file() else b""


def own_sources() -> Sources:
    """Every module in use that is the user's own, for a worker that cannot see their files."""
    installed = (
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        str(Path(__file__).parent) + os.sep,
    )
    sources = {}
    for name, module in list(sys.modules.items()):
        file = str(vars(module).get("__file__") if isinstance(module, ModuleType) else "")
        own = file.endswith(".py") and not file.startswith(installed) and "-packages" not in file
        if own and not name.startswith("__") and Path(file).is_file():
            sources[name] = file, Path(file).read_bytes()
    # A folder without an __init__.py has no source, yet its modules need it as their package.
    packages = {name[: dot.start()] for name in sources for dot in re.finditer(r"\.", name)}
    return dict.fromkeys(packages, ("__init__.py", b"")) | sources


def receive(sources: Sources) -> None:
    """Let this process import those modules from their text, unless it finds them on disk."""
    # Skip what was imported from a file, since a Dask worker may be a thread of the sender.
    sources = {k: x for k, x in sources.items() if k in _RECEIVED or k not in sys.modules}
    for name, source in sources.items():
        if _RECEIVED.get(name, source) != source:  # an earlier run sent another version
            sys.modules.pop(name, None)
    _RECEIVED.update(sources)
    if _RECEIVED and _Received not in sys.meta_path:
        sys.meta_path.append(_Received)


@contextmanager
def from_disk() -> Iterator[None]:
    """Hide the received modules from a sweep's job. The user may have edited them since."""
    sources = dict(_RECEIVED)
    modules = {name: sys.modules.pop(name) for name in sources if name in sys.modules}
    _RECEIVED.clear()
    try:
        yield
    finally:
        for name in sources:
            sys.modules.pop(name, None)
        sys.modules.update(modules)
        _RECEIVED.update(sources)


class _Received:
    """The finder and the loader of the received modules."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in _RECEIVED:
            return None
        return ModuleSpec(name, cls, is_package=_RECEIVED[name][0].endswith("__init__.py"))  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        module.__file__, source = _RECEIVED[module.__name__]
        exec(compile(source, module.__file__, "exec"), vars(module))


def _alias(path: Path, what: str) -> str:
    """A module name for the file that cannot hide an installed module, as `queue` would."""
    return f"_nbwpg_{what}_{path.stem.replace('.', '_')}"


def search_in(folder: Path) -> None:
    """Let imports find the modules in that folder, after all the installed ones."""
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
