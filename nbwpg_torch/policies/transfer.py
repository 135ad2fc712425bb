"""A trained policy on a problem that may differ from its own."""

from typing import Any

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.enumeration import assemble, extent, leaves
from nbwpg_torch.envs.spaces.rows import count_of
from nbwpg_torch.errors import InputError
from nbwpg_torch.policies.function import FunctionPolicy
from nbwpg_torch.policies.policy import Actions, Situation
from nbwpg_torch.policies.trained import TrainedPolicy


class TransferredPolicy(FunctionPolicy):
    """It translates each observation, unless the spaces and their encoding are its own."""

    def __init__(
        self, policy: TrainedPolicy, problem: Problem, name: str, adapt: bool = False
    ) -> None:
        """With `adapt`, a value that only one of the two problems has goes to the nearest one."""
        self.source = policy = for_rows_of(policy, problem)
        super().__init__(_nearest(policy, problem), problem, name, lenient=True)
        self.view = policy.view if _fits(policy, problem, name, adapt) else None

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        if at.spaces.view == self.view:
            return self.source.choose(at, random)
        return super().choose(at, random)


def for_rows_of(policy: TrainedPolicy, problem: Problem) -> TrainedPolicy:
    """A policy that rows share, for the problem's number of them. Any other stays as it is."""
    old, count = policy.spaces, count_of(problem.spaces.action)
    if not old.layout or count in (0, old.rows):
        return policy
    resized = old.with_rows(count)
    # Amounts are shares of each row's own range, which only the problem knows for its new rows.
    if old.actions.amounts.size and problem.spaces.action.shape == resized.action.shape:
        resized = Spaces(resized.observation, problem.spaces.action, old.view)
    return policy.with_rows(resized)


def _fits(policy: TrainedPolicy, problem: Problem, name: str, adapt: bool) -> bool:
    """Whether the spaces are the same. Without `adapt`, any difference is an error."""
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
    return all(same)


def _nearest(policy: TrainedPolicy, problem: Problem) -> Any:
    """The policy as a function of the problem's own observations, matching names where it can."""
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
        (action,) = old.actions.decode(policy.likeliest(np.asarray(seen)[None], available[None]))
        if policy.action_names and policy.action_names[action] in actions:
            action = actions.index(policy.action_names[action])
        return assemble(
            new.action, iter(np.clip(leaves(old.action, action), *action_range).tolist())
        )

    return act
