"""Where a policy goes and what it does there, in the form that pictures and tables need."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Discrete

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.components import components
from nbwpg_torch.mdp.model import Floats, Integers
from nbwpg_torch.policies.interface import Interface
from nbwpg_torch.policies.labelling import Examples
from nbwpg_torch.policies.networks.rows import as_rows, with_largest
from nbwpg_torch.policies.policy import Visited
from nbwpg_torch.policies.trained import TrainedPolicy

_MOST_ROWS = 50_000
_ALIKE = 0.1  # amounts within this share of their spread count as the same


class Variables(NamedTuple):
    """The components of the states, or those of the actions."""

    labels: list[str]  # [D]
    values: Floats  # [N, D]
    levels: list[list[str] | None]  # [D] if a variable is text, its values index these


class Decisions(NamedTuple):
    """N states, each with the action that the policy takes there."""

    share: Floats  # [N] each state's share of the policy's visits
    states: Variables | None  # None if they have only names
    actions: Variables
    names: list[tuple[str, str]] | None  # [N] the state's and the action's, on a finite problem
    is_difference: bool = False  # whether `actions` are the policy's less a rule's


def likeliest_actions(policy: TrainedPolicy) -> Any:
    """The actions in every state of a finite problem, or else where the policy has been."""
    if is_listed(policy.interface):
        return policy.everywhere()
    return policy.visited and policy.likeliest(*policy.visited[:2])


def decisions_of(interface: Interface, visited: Visited | None, chosen: Any) -> Decisions:
    """`chosen` are the policy's `likeliest_actions`."""
    if is_listed(interface):
        return _listed(interface, visited, chosen)
    assert visited
    decisions = _met(interface, visited.observation, chosen)
    if interface.spaces.layout:
        return decisions
    return decisions._replace(share=visited.share / visited.share.sum())


def differences_of(interface: Interface, survey: Examples) -> tuple[Decisions, float]:
    """The policy's actions less the rule's, where the policy goes; and the share that differ."""
    ours, theirs = (_met(interface, survey.observation, x) for x in (survey.action, survey.label))
    apart, kinds = ours.actions.values - theirs.actions.values, ours.actions.levels
    differs = abs(apart) > _ALIKE * ours.actions.values.std(0) * (apart % 1 != 0)
    variables = Variables(
        [
            "share that differ" if kind else f"{label}: policy - rule"
            for label, kind in zip(ours.actions.labels, kinds, strict=True)
        ],
        np.where([bool(kind) for kind in kinds], differs, apart),
        [None] * len(kinds),
    )
    share = differs.any(1).mean()
    if isinstance(interface.spaces.action, Discrete):
        share = (survey.action != survey.label).mean()
    return ours._replace(actions=variables, is_difference=True), float(share)


def _met(interface: Interface, seen: Any, chosen: Any) -> Decisions:
    """At N encoded observations. Where one policy serves all rows, each row counts as a state."""
    spaces, labels = interface.spaces, interface.labels
    every = 1 + len(seen) * spaces.rows // _MOST_ROWS if spaces.layout else 1
    seen, values = seen[::every], spaces.actions.numbers(chosen[::every]).astype(float)
    actions = Variables(
        labels.outputs, values.reshape(-1, len(labels.outputs)), [None] * len(labels.outputs)
    )
    states: Variables | None = None
    names = labels.inputs
    if spaces.layout:
        table = as_rows(torch.from_numpy(seen), spaces.layout)
        if isinstance(spaces.action, Discrete):
            picked = (chosen[::every] == np.arange(spaces.rows)).ravel()
            kind = np.unique(table.flatten(0, 1).numpy(), axis=0, return_inverse=True)[1]
            chance = np.bincount(kind, picked) / np.bincount(kind)
            actions = Variables(["chance of being chosen"], chance[kind, None], [None])
        else:  # a part may be replaced only because another one needs the visit
            table = with_largest(table, spaces.layout)
            names = [*names, *(f"the largest {names[k]}" for k in spaces.layout.own_columns)]
        seen = table.flatten(0, 1).numpy()
    elif labels.choices:
        actions = Variables(
            labels.outputs, values - spaces.actions.choices.starts, [labels.choices]
        )
    if interface.names:
        states = _parts("state", interface.names[0])
        states = states and states._replace(
            values=states.values[seen if spaces.is_finite else _indices(seen, spaces)]
        )
    else:
        if spaces.states and spaces.view.inputs != "numbers":
            seen = spaces.states.digits(seen if spaces.is_finite else seen.argmax(-1)) + np.array(
                spaces.states.starts, float
            )
        states = Variables(names, seen, [None] * len(names))
    return Decisions(np.full(len(seen), 1 / len(seen)), states, actions, None)


def _listed(interface: Interface, visited: Visited | None, chosen: Any) -> Decisions:
    """In every state of a finite problem."""
    spaces, named, labels = interface.spaces, interface.names, interface.labels
    assert spaces.states
    states, actions = named or (spaces.states.names(), spaces.actions.choices.names())
    actions = tuple(labels.choices or actions)
    index = np.ravel_multi_index(tuple(chosen.T), spaces.actions.axes)
    share = np.ones(len(states))
    if visited:
        seen = visited.observation if spaces.is_finite else _indices(visited.observation, spaces)
        share = np.bincount(seen, visited.share, len(states)).astype(float)
    each = _parts("action", actions) or Variables(
        ["action"], np.c_[: len(actions)], [list(actions)]
    )
    inputs = _parts("state", states) if named else None
    if not named:
        values = spaces.states.digits(np.arange(len(states))) + np.array(
            spaces.states.starts, float
        )
        inputs = Variables(labels.inputs, values, [None] * len(labels.inputs))
    if (
        inputs
        and len(inputs.labels) == len(labels.inputs)
        and (not named or labels.inputs != ["observation"])
    ):
        inputs = inputs._replace(labels=labels.inputs)
    if len(each.labels) == len(labels.outputs):
        each = each._replace(labels=labels.outputs)
    return Decisions(
        share / max(share.sum(), 1e-300),
        inputs,
        each._replace(values=each.values[index]),
        list(zip(states, map(actions.__getitem__, index.tolist()), strict=True)),
    )


def is_listed(interface: Interface) -> bool:
    return interface.spaces.is_finite or interface.names is not None


def _indices(vectors: Floats, spaces: Spaces) -> Integers:
    """Undo Spaces.vectors, for a model."""
    if spaces.view.inputs != "numbers":
        return vectors.argmax(-1)
    assert spaces.states
    every = spaces.vectors(np.arange(spaces.states.size))
    index = {row: state for state, row in enumerate(map(tuple, every.tolist()))}
    return np.array([index[tuple(row)] for row in vectors.tolist()])


def _parts(kind: str, names: Sequence[str]) -> Variables | None:
    """The variables in names that are tuples or numbers, or None for other names."""
    if found := components(names):
        labels = _plain(kind, found.values).labels
        given = [own or label for own, label in zip(found.labels, labels, strict=True)]
        return Variables(given, found.values, found.levels)
    try:
        values = np.array(names, float)[:, None]
    except ValueError:
        return None
    return _plain(kind, values) if np.isfinite(values).all() else None


def _plain(kind: str, values: Any) -> Variables:
    width = values.shape[1]
    labels = [f"{kind}[{k}]" for k in range(width)] if width > 1 else [kind]
    return Variables(labels, values.astype(float), [None] * width)
