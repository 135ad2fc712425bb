"""A trained policy as a rule to play: from its run, or from the table that it was exported to."""

import re
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from nbwpg_torch.envs.collection.collector import Behaviour, Collector
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.enumeration import assemble, extent, leaves
from nbwpg_torch.envs.spaces.rows import count_of
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.mdp.files.cells import readings
from nbwpg_torch.mdp.files.rule import read_rule
from nbwpg_torch.policies.function import Rule, function_rule
from nbwpg_torch.policies.network import GreedyPolicy

Policy = TypeVar("Policy", bound=GreedyPolicy)
_QUOTED, _NUMBER = re.compile(r"'[^']*'|\"[^\"]*\""), re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")


def policy_rule(policy: GreedyPolicy, problem: Problem, name: str, adapt: bool = False) -> Rule:
    """With `adapt`, values that only one of the two problems has go to the nearest in the other."""
    policy = for_rows_of(policy, problem)
    ours, theirs = (
        (extent(spaces.observation), extent(spaces.action))
        for spaces in (problem.spaces, policy.spaces)
    )
    alike = [a.shape == b.shape for a, b in zip(ours, theirs, strict=True)]
    # The bounds of real observations change nothing, since the policy never reads them.
    same = [np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True)]
    same[0] |= alike[0] and not (problem.spaces.states or policy.spaces.states)
    if problem.is_model and policy.state_names:
        same.append(problem.names() == (tuple(policy.state_names), tuple(policy.action_names)))
    if not all(alike if adapt else same):
        before, now = ((x.observation, x.action) for x in (policy.spaces, problem.spaces))
        renamed = " Their states or actions have other names." * all(same[:2])
        raise InputError(
            f"{name} was trained on the spaces {before}, and {problem.name} has {now}.{renamed}"
        )
    one_by_one = function_rule(_nearest(policy, problem), problem, name, lenient=True)

    def on(collector: Collector) -> Behaviour:
        direct = all(same) and collector.envs.spaces.view == policy.spaces.view
        return policy.behaviour if direct else one_by_one.behaviour(collector)

    return (
        Rule(policy.spaces.view, on, policy.trained)
        if all(same)
        else one_by_one._replace(behaviour=on)
    )


def for_rows_of(policy: Policy, problem: Problem) -> Policy:
    """A policy that rows share, for the task's number of them. Any other stays as it is."""
    old, count = policy.spaces, count_of(problem.spaces.action)
    if not old.layout or count in (0, old.rows):
        return policy
    resized = old.with_rows(count)
    # Amounts are shares of each row's own range, which only the task knows for its new rows.
    if old.actions.amounts.size and problem.spaces.action.shape == resized.action.shape:
        resized = Spaces(resized.observation, problem.spaces.action, old.view)
    return policy.with_rows(resized)


def _nearest(policy: GreedyPolicy, problem: Problem) -> Any:
    """The policy as a function of the task's own observations, matching names where it can."""
    old, new = policy.spaces, problem.spaces
    states, actions = problem.names() if problem.is_model else ((), ())
    by_name = {name: k for k, name in enumerate(states)} | {
        n: k for k, n in enumerate(policy.state_names)
    }
    seen_range, action_range = extent(old.observation), extent(new.action)
    same_actions = np.array_equal(action_range, extent(old.action))
    same_actions &= not actions or actions == tuple(policy.action_names or actions)

    def act(observation: Any, info: dict[str, Any]) -> Any:
        if states:
            observation = by_name[
                observation if isinstance(observation, str) else states[observation]
            ]
        numbers = leaves(new.observation, observation)
        numbers = np.clip(numbers, *seen_range).tolist() if old.states else numbers
        seen = old.encode(assemble(old.observation, iter(numbers)))
        available = old.masks.available(None, info) if same_actions else old.masks.everything
        (action,) = old.actions.decode(policy.choose(np.asarray(seen)[None], available[None]))
        if policy.action_names and policy.action_names[action] in actions:
            action = actions.index(policy.action_names[action])
        return assemble(
            new.action, iter(np.clip(leaves(old.action, action), *action_range).tolist())
        )

    return act


def table_rule(path: Path, problem: Problem, name: str) -> Rule:
    """From a file with the columns state and action, as `nbwpg export` writes."""
    spaces = problem.spaces
    table: dict[Any, Any] = {}
    for line, state, action in read_rule(path):
        with blaming(f"Cannot read line {line} of {path}"):
            key = state if problem.is_model else _numbers(state, spaces.observation)
            choice = action if problem.is_model else _numbers(action, spaces.action)
        if table.setdefault(key, choice) != choice:
            raise InputError(f"Line {line} of {path} gives the state {state!r} a second action.")

    def act(observation: Any) -> Any:
        key = (
            str(observation) if problem.is_model else tuple(leaves(spaces.observation, observation))
        )
        if key not in table:
            raise LookupError(f"{path} has no row for that state")
        if problem.is_model:
            return table[key]
        rounded = assemble(spaces.action, iter(table[key]))
        # A number that the space would round must be refused, and not played.
        return rounded if np.allclose(leaves(spaces.action, rounded), table[key]) else table[key]

    return function_rule(act, problem, name)


def _numbers(cell: str, space: Any) -> tuple[float, ...]:
    """The components of a value, whether it is written as a number, a tuple or a dict."""
    count = extent(space).shape[1]
    numbers = [x for x in readings(cell) if x is not None][:1]
    if cell.startswith(("(", "[", "{")):
        numbers = list(map(float, _NUMBER.findall(_QUOTED.sub("", cell))))
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"{cell!r} must hold {count} number{'s' * (count > 1)}, for {space}")
    return tuple(numbers)
