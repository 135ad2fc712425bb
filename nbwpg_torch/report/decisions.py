"""Where a stored policy goes and what it does there, from its checkpoint alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Discrete

from nbwpg_torch.agents.agent import Agent
from nbwpg_torch.agents.interface import spaces_of
from nbwpg_torch.critics.table.counts import Counts, Sample
from nbwpg_torch.critics.table.values import Fit
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.components import components
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.networks.rows import as_rows

_MOST_ROWS = 50_000
_STEPS = 1000  # visits are counted over about this many, so that the way in counts too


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


def likeliest_actions(checkpoint: dict[str, Any], agent: Agent) -> Any:
    """The actions in every state of a finite problem, or else at the critic's observations."""
    if _is_listed(checkpoint, agent.spaces):
        return agent.everywhere()
    return agent.choose(*_kept(checkpoint["trainer"]["critic"]))


def decisions_of(checkpoint: dict[str, Any], chosen: Any) -> Decisions:
    """`chosen` are its `likeliest_actions`."""
    spaces, labels = spaces_of(checkpoint["interface"]), checkpoint["interface"]["labels"]
    if spaces.layout:
        return _by_row(_kept(checkpoint["trainer"]["critic"])[0], chosen, spaces, labels)
    decisions = _unlabelled(checkpoint, chosen)
    if not (labels and decisions.states):
        return decisions
    return decisions._replace(
        states=decisions.states._replace(labels=labels[0]),
        actions=decisions.actions._replace(labels=labels[1]),
    )


def _by_row(seen: Floats, chosen: Any, spaces: Spaces, labels: Any) -> Decisions:
    """Every row counts as a state, since one policy serves them all."""
    assert spaces.layout
    every = 1 + len(seen) * spaces.rows // _MOST_ROWS
    rows = as_rows(torch.from_numpy(seen[::every]), spaces.layout).flatten(0, 1).numpy()
    if isinstance(spaces.action, Discrete):
        picked = (chosen[::every] == np.arange(spaces.rows)).ravel()
        kind = np.unique(rows, axis=0, return_inverse=True)[1]
        actions = Variables(
            ["chance of being chosen"],
            (np.bincount(kind, picked) / np.bincount(kind))[kind, None],
            [None],
        )
    else:
        actions = _plain("action", spaces.actions.numbers(chosen[::every]).reshape(len(rows), -1))
    states = _plain("row", rows)
    if labels:  # those of the first row, without its number
        first = [[label.partition(": ")[2] for label in x[: len(x) // spaces.rows]] for x in labels]
        states, actions = states._replace(labels=first[0]), actions._replace(labels=first[1])
    return Decisions(np.full(len(rows), 1 / len(rows)), states, actions, None)


def _unlabelled(checkpoint: dict[str, Any], chosen: Any) -> Decisions:
    spaces, critic = spaces_of(checkpoint["interface"]), checkpoint["trainer"]["critic"]
    named = checkpoint["interface"]["names"]
    if not _is_listed(checkpoint, spaces):
        seen, _ = _kept(critic)
        share = (
            _visits(critic["table"], chosen, spaces) if critic["counting"] else np.ones(len(seen))
        )
        if spaces.view.inputs == "one-hot":
            assert spaces.states
            seen = spaces.states.digits(seen.argmax(-1)) + np.array(spaces.states.starts, float)
        return Decisions(
            share / share.sum(),
            _plain("observation", seen),
            _plain("action", spaces.actions.numbers(chosen)),
            None,
        )

    assert spaces.states
    states, actions = named or (spaces.states.names(), spaces.actions.choices.names())
    index = np.ravel_multi_index(tuple(chosen.T), spaces.actions.axes)
    share = np.ones(len(states))
    if "counts" in critic:
        share = _visits(critic, chosen, spaces)
    elif "network" in critic:
        weights = _visits(critic["table"], None, spaces) if critic["counting"] else None
        share = np.bincount(_indices(_kept(critic)[0], spaces), weights, len(states)).astype(float)
    each = _parts("action", actions) or Variables(
        ["action"], np.c_[: len(actions)], [list(actions)]
    )
    return Decisions(
        share / max(share.sum(), 1e-300),
        _parts("state" if named else "observation", states),
        each._replace(values=each.values[index]),
        list(zip(states, map(actions.__getitem__, index.tolist()), strict=True)),
    )


def _is_listed(checkpoint: dict[str, Any], spaces: Spaces) -> bool:
    return spaces.is_finite or checkpoint["interface"]["names"] is not None


def _kept(critic: dict[str, Any]) -> tuple[Floats, Flags]:
    """The observations that a critic of vectors holds, and their masks."""
    if critic["counting"]:
        return critic["table"]["observations"].numpy(), critic["table"]["available"][0].numpy()
    observations, available = critic["network"]["window"][:2]
    return observations.numpy(), available.numpy()


def _visits(table: dict[str, Any], chosen: Integers | None, spaces: Spaces) -> Floats:
    """[S] visits on the chain that a table has counted, under `chosen` or the commonest actions."""
    states = table["counts"]["starts"].shape[1] - 1
    counts = Counts(1, states, spaces.action_count)
    counts.load_state_dict(table["counts"])
    if not counts.edges.size:
        return np.ones(states)
    sample = Sample(counts)
    taken = sample.visits[0].argmax(-1) if chosen is None else np.append(chosen[:, 0], 0)
    fit = Fit(sample, np.where(np.arange(spaces.action_count) == taken[None, :, None], 0.0, -50.0))
    return (_STEPS * fit.stationary + fit.deviation)[0, :-1].clip(0) + 1e-300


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
