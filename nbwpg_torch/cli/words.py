"""From the words of a command line to settings, where tyro needs help."""

import json
from collections.abc import Sequence
from dataclasses import is_dataclass
from typing import Any

from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from nbwpg_torch.cli.arguments import Runs, Storage, Sweep, Train, Tune
from nbwpg_torch.errors import REPEATED, flag

_LISTS = list(map(flag, REPEATED))


def settings(args: Train | Tune | Sweep) -> dict[str, Any]:
    """The flags as one flat dict. They are in groups only to give the help its headings."""
    groups = (
        x for x in vars(args).values() if is_dataclass(x) and not isinstance(x, Storage | Runs)
    )
    flags = {name: value for group in groups for name, value in vars(group).items()}
    return flags | {"start_from": args.rule, "only_tune": True} if isinstance(args, Tune) else flags


def given(args: Train | Tune | Sweep, words: Sequence[str]) -> dict[str, Any]:
    """The settings that the command line names, even at their defaults."""
    named = {word.partition("=")[0].replace("_", "-") for word in words}
    named |= {"--start-from", "--only-tune"} if isinstance(args, Tune) else set()
    return {name: value for name, value in settings(args).items() if flag(name) in named}


def gathered(words: Sequence[str]) -> list[str]:
    """Merge the repeats of such flags as --limit, since tyro keeps only a flag's last use."""
    rest: list[str] = []
    lists: dict[str, list[str]] = {}
    target = rest
    for word in words:
        name, _, value = word.partition("=")
        if name in _LISTS:
            target = lists.setdefault(name, [])
            target += [value] * bool(value)
        else:
            target = rest if word.startswith("--") else target
            target.append(word)
    return rest + [word for name, values in lists.items() for word in (name, *values)]


PARSERS = ConstructorRegistry()


@PARSERS.primitive_rule
def _keywords(info: PrimitiveTypeInfo) -> PrimitiveConstructorSpec | None:
    """Teach tyro to read a dict, such as --env-kwargs, from KEY=VALUE words."""
    if info.type != dict[str, Any] | None:
        return None
    return PrimitiveConstructorSpec(
        nargs="*",
        metavar="KEY=VALUE ...",
        instance_from_str=lambda words: dict(map(_keyword, words)) or None,
        is_instance=lambda value: value is None or isinstance(value, dict),
        str_from_instance=lambda value: (
            [f"{key}={part}" for key, part in value.items()] if value else ["None"]
        ),
    )


def _keyword(word: str) -> tuple[str, Any]:
    key, equals, text = word.partition("=")
    if not (key and equals):
        raise ValueError(f"{word!r} must look like key=value")
    # A value is JSON, or else text. Accept Python's spellings too: as text, "False" would be true.
    try:
        return key, json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return key, text
