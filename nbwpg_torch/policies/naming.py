"""From a rule's name to its function, and back. A name may end with values, as in `:level=17`."""

import inspect
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from nbwpg_torch import imports
from nbwpg_torch.errors import InputError
from nbwpg_torch.policies.keywords import Keywords, Values, as_arguments, as_text, parse_values
from nbwpg_torch.problems.heuristics import built_in_rule
from nbwpg_torch.problems.operations import Operations


def function_named(
    name: str, operations: Operations | None, load: Callable[..., Any] = imports.from_file
) -> Callable[..., Any] | None:
    """With its values, if `name` is a function in a file or a rule of the `operations`."""
    base, text = split_values(name)
    function = built_in_rule(operations, base) if operations else None
    function = function or (load(base, "rule") if imports.file_of(base) else None)
    if not (function and text):
        return function
    Keywords.of(function, values := parse_values(text, name)).check(values, base)
    return with_values(function, values)


def with_values(function: Callable[..., Any], values: Values) -> Callable[..., Any]:
    return partial(function, **as_arguments(values)) if values else function


def split_values(name: str) -> tuple[str, str]:
    """The name of the function, and the text of its values."""
    if imports.file_of(name):
        text = imports.after_file(name).partition(":")[2]
    else:
        text = name.partition(":")[2] * ("=" in name)
    return name.removesuffix(f":{text}" * bool(text)), text


def name_of(function: Callable[..., Any], source: str | None) -> str | None:
    """One that `function_named` takes, with today's values. `source` is an earlier one, if any."""
    values = function.keywords if isinstance(function, partial) else {}
    if source is None and (source := _defined_in(function)) is None:
        return None
    base, text = split_values(source)[0], as_text(values, ",")
    base = base.partition(":")[0] if values and not imports.file_of(base) else base
    try:
        parse_values(text, base)
    except InputError:  # a value is an object that text cannot hold
        return None
    return f"{base}:{text}" if text else base


def is_in_script(function: Callable[..., Any]) -> bool:
    """Whether it was defined in the main program, which importing would run again."""
    return getattr(getattr(function, "func", function), "__module__", None) == "__main__"


def from_script(name: str, what: str) -> Callable[..., Any] | None:
    """In place of `imports.from_file`, for a function of the program that is running now."""
    main, path = sys.modules["__main__"], imports.file_of(name)
    is_running = path and Path(getattr(main, "__file__", "")).resolve() == path.resolve()
    return getattr(main, imports.after_file(name), None) if is_running else None


def _defined_in(function: Callable[..., Any]) -> str | None:
    if isinstance(function, partial) and not function.args:
        function = function.func
    if not inspect.isfunction(function):
        return None
    file = str(function.__globals__.get("__file__"))
    is_global = function.__globals__.get(function.__name__) is function
    return f"{file}:{function.__name__}" if is_global and file.endswith(".py") else None
