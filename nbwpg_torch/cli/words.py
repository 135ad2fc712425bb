"""From the words of a command line to settings, where tyro needs help."""

import json
import re
from collections.abc import Sequence
from dataclasses import fields, is_dataclass
from typing import Any

from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from nbwpg_torch.cli.arguments import Runs, Storage, Sweep, Train, Tune
from nbwpg_torch.envs.source import Source
from nbwpg_torch.errors import REPEATED, flag

_LISTS = list(map(flag, (*REPEATED, "vary", "env_kwargs")))
_NEXT = "\0"  # stands before each scenario's words, since no word can hold it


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
            target += [_NEXT] * (name == "--scenario") + [value] * bool(value)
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


@PARSERS.primitive_rule
def _scenarios(info: PrimitiveTypeInfo) -> PrimitiveConstructorSpec | None:
    if info.type != tuple[dict[str, Any], ...]:
        return None
    return PrimitiveConstructorSpec(
        nargs="*",
        metavar="KEY=VALUE ...",
        instance_from_str=_each_scenario,
        is_instance=lambda value: isinstance(value, tuple),
        str_from_instance=lambda value: [],
    )


def _each_scenario(words: Sequence[str]) -> tuple[dict[str, Any], ...]:
    """A key that comes again begins another. Commas may join the arguments, as in a rule's."""
    scenarios: list[dict[str, Any]] = []
    for word in (part for each in words for part in re.split(r",(?=\w+=)", each)):
        if word == _NEXT:
            scenarios.append({})
        elif (pair := _keyword(word))[0] in scenarios[-1]:
            scenarios.append(dict([pair]))
        else:
            scenarios[-1].update([pair])
    return tuple(scenarios)


def as_words(source: Source) -> list[str]:
    """The flags that name its problem."""
    words = []
    for field in fields(Source):
        if (value := getattr(source, field.name)) != field.default:
            if isinstance(value, dict):
                value = tuple(f"{key}={_spelled(x)}" for key, x in value.items())
            words += [
                flag(field.name),
                *(value if isinstance(value, tuple) else [value] * (value is not True)),
            ]
    return words


def _spelled(value: Any) -> str:
    return (
        value
        if isinstance(value, str) and _keyword(f"_={value}")[1] == value
        else json.dumps(value)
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
