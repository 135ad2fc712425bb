"""A trained policy on a problem that may differ from its own."""

from typing import Any

import numpy as np

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.enumeration import assemble, extent, leaves
from nbwpg_torch.envs.spaces.rows import count_of
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.names import Names
from nbwpg_torch.policies.policy import Actions, Policy, Situation
from nbwpg_torch.policies.trained import TrainedPolicy


class TransferredPolicy(Policy):
    """It translates each observation, unless the spaces and their encoding are its own."""

    def __init__(
        self, policy: TrainedPolicy, problem: Problem, name: str, adapt: bool = False
    ) -> None:
        """With `adapt`, a value that only one of the two problems has goes to the nearest one."""
        self.source = policy = for_rows_of(policy, problem)
        self.view = policy.view if _fits(policy, problem, name, adapt) else None
        old, new = policy.spaces, problem.spaces
        self._observations, self._seen_range = new.observation, extent(old.observation)
        self._action_range = extent(new.action)
        self._states: list[int] | None = None  # between models, each one's match in the other
        self._actions: list[int] | None = None
        if problem.is_model:
            states, actions = map(Names, problem.names())
            own = policy.states or Names(list(map(str, range(len(states.texts)))))
            self._states = _matches(states, own)
            self._actions = _matches(policy.actions, actions) if policy.actions else None
        self._same_actions = np.array_equal(self._action_range, extent(old.action)) and (
            self._actions is None or self._actions == list(range(len(self._actions)))
        )

    def choose(self, at: Situation, random: np.random.Generator) -> Actions:
        if at.spaces.view == self.view:
            return self.source.choose(at, random)
        idle = [0] * (len(at.spaces.actions.axes) + at.spaces.actions.amounts.size)
        rows = [idle if x else self._row(at, k, random) for k, x in enumerate(at.waiting.tolist())]
        return np.array(rows), np.zeros(len(rows))

    def _row(self, at: Situation, copy: int, random: np.random.Generator) -> list[Any]:
        (observation, _), mask, new = at.shown(copy), at.mask[copy], at.spaces.actions
        old = self.source.spaces
        observation = observation if self._states is None else self._states[observation]
        numbers = leaves(self._observations, observation)
        numbers = np.clip(numbers, *self._seen_range).tolist() if old.states else numbers
        seen = np.asarray(old.encode(assemble(old.observation, iter(numbers))))
        obeys = self._same_actions and at.spaces.masks.seen
        available = old.masks.available(None, {"action_mask": mask[: new.logits]} if obeys else {})
        (action,) = old.actions.decode(self.source.chosen(seen[None], available[None], random))
        action = action if self._actions is None else self._actions[action]
        numbers = np.clip(leaves(old.action, action), *self._action_range).tolist()
        (row,) = new.encode([assemble(new.space, iter(numbers))]).tolist()
        return new.nearest_allowed(mask, row)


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
    if problem.is_model and (names := policy.interface.names):
        same.append(problem.names() == tuple(map(tuple, names)))
    if not all(alike if adapt else same):
        before, now = ((x.observation, x.action) for x in (policy.spaces, problem.spaces))
        renamed = " Their states or actions have other names." * all(same[:2])
        raise InputError(
            f"{name} was trained on the spaces {before}, and {problem.name} has {now}.{renamed}"
        )
    return all(same)


def _matches(ours: Names, theirs: Names) -> list[int]:
    """Where each name is among `theirs`, or the nearest number is; failing that, its own place."""
    numbers = np.array([np.inf if x is None else x for x in theirs.numbers])

    def match(index: int) -> int:
        if (found := theirs.find(ours.texts[index])) is not None:
            return found
        if (number := ours.numbers[index]) is not None and theirs.has_numbers:
            return int(abs(numbers - number).argmin())
        return min(index, len(theirs.texts) - 1)

    return list(map(match, range(len(ours.texts))))
