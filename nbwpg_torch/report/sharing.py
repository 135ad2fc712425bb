"""What may be shown of a run's settings, in a file that is made to be passed on."""

import re
from pathlib import PureWindowsPath
from typing import Any

from nbwpg_torch.improve.search.ranges import parse_ranges
from nbwpg_torch.policies.naming import split_values
from nbwpg_torch.problems.catalogue import find
from nbwpg_torch.problems.operations import OPERATIONS

_PATHS = ("env", "policy", "baseline", "start_from")
_SECRET = re.compile("pass|pwd|pin|secret|token|key|auth|cred|licen|account|user", re.I)


def without_folders(name: str) -> str:
    """The last part of a path, which may be followed by a class's name."""
    is_path = re.search(r"\.\w+(:|$)|^[~./\\]|^\w:[/\\]|^path:", name)
    return PureWindowsPath(name.removeprefix("path:")).name if is_path else name


def shareable(settings: dict[str, Any]) -> dict[str, Any]:
    """Any text that a user's environment takes could be a password or a path, so it is left out."""
    env = settings["env"] or ""
    is_built_in = env.lower() in OPERATIONS or find(env)

    def argument(key: str, value: Any) -> str:
        is_plain = isinstance(value, int | float | None) and not _SECRET.search(key)
        return f"{key}={value if is_plain or is_built_in else '(not shown)'}"

    def listed(arguments: dict[str, Any] | None) -> str:
        return " ".join(argument(*each) for each in (arguments or {}).items())

    def spans(ranges: dict[str, Any] | None) -> str | None:
        return " ".join(f"{x.key}={x.low}:{x.high}" for x in parse_ranges(ranges or {})) or None

    paths = {name: shown_name(settings[name]) for name in _PATHS if settings.get(name)}
    shown: dict[str, Any] = {name: spans(settings.get(name)) for name in ("ranges", "vary")}
    shown["env_kwargs"] = listed(settings.get("env_kwargs")) or None
    shown["scenarios"] = list(map(listed, settings.get("scenarios") or ()))
    return settings | paths | shown | {"only_tune": None, "may_grow": None}


def shown_name(name: str) -> str:
    """A rule's values are shown only if they are all numbers."""
    base, text = split_values(name)
    are_numbers = re.fullmatch(r"[-+.,e\d\[\] ]+", re.sub(r"\b\w+=", "", text or ""))
    is_plain = are_numbers and not _SECRET.search(text)
    return without_folders(base) + f":{text}" * bool(is_plain)
