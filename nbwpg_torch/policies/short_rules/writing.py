"""A decision tree as text for people, and as a Python function that needs only NumPy."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces as gym

from nbwpg_torch.envs.spaces.enumeration import extent, parts
from nbwpg_torch.errors import printable
from nbwpg_torch.policies.short_rules.tree import Advice, Node

_HEAD = '''"""A short rule that imitates a trained policy. It is not that policy."""

import numpy as np
'''
Terms = dict[str, int]  # the label of each input in a sum, and its sign


class Reading(NamedTuple):
    """How a rule reads an observation."""

    labels: list[str]  # of the inputs. They are all different.
    code: list[str]  # for each, an expression in `observation`, and in `row` if it reads rows
    preamble: str = ""  # what those expressions need
    rows: str | None = None  # an expression for the number of rows
    are_flags: bool = False  # whether each input tells if the state lacks one name


def as_text(
    tree: Node, features: list[Terms], reading: Reading, outputs: list[str], choices: Any
) -> str:
    def total(feature: int) -> str:
        return _added(features[feature], "{}")

    def test(feature: int, threshold: float) -> str:
        if reading.are_flags:  # a label is then "state is not worn", and the test is that it is 0
            return total(feature).replace(" is not ", " is ", 1)
        return f"{total(feature)} <= {threshold:g}"

    def advised(label: str, advice: Advice) -> str:
        if advice.less is not None:
            return f"{label}: up to {advice.value:g}, counting {total(advice.less)}"
        return f"{label}: {choices[advice.value] if choices else format(advice.value, 'g')}"

    def leaf(node: Node) -> list[str]:
        return list(map(advised, outputs, node.advice))

    words = "if {}:", "or else, if {}:", "otherwise:"
    return "\n".join(map(printable, _lines(tree, test, leaf, words, 0)))


def as_python(
    tree: Node, features: list[Terms], reading: Reading, space: Any, masking: str, names: Any
) -> str:
    """Names appear only inside string literals, so none can become code.

    `masking` is the code of `allowed`, if it is needed. A model's actions go by their `names`.
    """

    def total(feature: int) -> str:
        return _added(features[feature], "x[{!r}]")

    def advised(advice: Advice, bounds: Any) -> str:
        if advice.less is None:
            return f"{np.clip(advice.value, *bounds):.10g}"
        low, high = (f"{x:.10g}".replace("inf", "np.inf") for x in bounds)
        return f"np.clip({advice.value:.10g} - ({total(advice.less)}), {low}, {high})"

    def leaf(node: Node) -> list[str]:
        return [f"return [{', '.join(map(advised, node.advice, extent(space).T))}]"]

    used = {label for feature in _features_in(tree) for label in features[feature]}
    inputs = [f"        {k!r}: float({x})," for k, x in zip(*reading[:2], strict=True) if k in used]
    numbers = "advice(observation)"
    if reading.rows:
        numbers = f"[x for row in range({reading.rows}) for x in advice(observation, row)]"
    words = "if {}:", "elif {}:", "else:"
    action = _built(space, 0, bool(reading.rows))
    lines = [
        _HEAD + reading.preamble + f"\nACTIONS = {names!r}\n" * bool(names),
        f"\ndef advice(observation{', row' * bool(reading.rows)}):",
        "    x = {",
        *inputs,
        "    }",
        *_lines(tree, lambda k, x: f"{total(k)} <= {x:.10g}", leaf, words, 1),
        "\n\ndef rule(observation, info=None):",
        f"    numbers = {f'allowed({numbers}, observation, info)' if masking else numbers}",
        f"    return ACTIONS[{action}]" if names else f"    return {action}",
    ]
    return "\n".join(lines) + "\n" + f"\n{masking}" * bool(masking)


def _added(terms: Terms, form: str) -> str:
    """The first term is never negative."""
    signed = (f"{'+' if sign > 0 else '-'} {form.format(label)}" for label, sign in terms.items())
    return " ".join(signed).removeprefix("+ ")


def _lines(
    node: Node,
    test: Callable[[int, float], str],
    leaf: Callable[[Node], list[str]],
    words: Any,
    depth: int,
) -> Iterator[str]:
    indent, opening = "    " * depth, words[0]
    if not node.split:
        yield from (indent + line for line in leaf(node))
        return
    while node.split:
        feature, threshold, below, node = node.split
        yield indent + opening.format(test(feature, threshold))
        yield from _lines(below, test, leaf, words, depth + 1)
        opening = words[1]
    yield indent + words[2]
    yield from _lines(node, test, leaf, words, depth + 1)


def _features_in(node: Node) -> set[int]:
    if node.split:
        return {node.split[0]} | _features_in(node.split[2]) | _features_in(node.split[3])
    return {advice.less for advice in node.advice if advice.less is not None}


def _built(space: Any, first: int, any_rows: bool) -> str:
    """An expression for the action that holds `numbers`, from the `first` on."""
    if isinstance(space, gym.Dict | gym.Tuple):
        firsts = first + np.cumsum([0] + [extent(part).shape[1] for part in parts(space)])
        each = [_built(part, int(k), False) for part, k in zip(parts(space), firsts, strict=False)]
        if isinstance(space, gym.Tuple):
            return f"({', '.join(each)},)"
        return (
            "{"
            + ", ".join(f"{str(k)!r}: {x}" for k, x in zip(space.spaces, each, strict=True))
            + "}"
        )
    if isinstance(space, gym.Discrete):
        return f"round(numbers[{first}])"
    own = "numbers" if any_rows else f"numbers[{first}:{first + extent(space).shape[1]}]"
    own = own if space.dtype.kind == "f" else f"np.rint({own})"
    shape = (-1, *space.shape[1:]) if any_rows else space.shape
    return f"np.array({own}, {space.dtype.name!r}).reshape({shape})"
