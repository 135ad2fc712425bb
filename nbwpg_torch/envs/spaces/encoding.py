"""Between an environment's own observations and the indices or vectors that a policy takes."""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from gymnasium import spaces

from nbwpg_torch.envs.spaces.actions import ActionSpace, Outputs
from nbwpg_torch.envs.spaces.description import describe
from nbwpg_torch.envs.spaces.enumeration import (
    Enumeration,
    brief,
    component_names,
    is_finite,
    leaf_spaces,
    leaves,
)
from nbwpg_torch.envs.spaces.masks import MaskReader
from nbwpg_torch.envs.spaces.rows import count_of, layout_of, resized
from nbwpg_torch.errors import EnvironmentFault, InputError
from nbwpg_torch.mdp.limits import LIMITS
from nbwpg_torch.mdp.model import Floats, Integers

MOST_PAIRS = 2_000_000  # of states and actions in a table
MOST_ONE_HOT = 2_000
MOST_NUMBERS = 20_000  # in an observation; the network critic then still keeps 1,000 steps
_MOST_STATES = 1_000_000  # in a table whose states have several components
_MOST_JOINT = 10_000  # combinations of an action's axes, beyond which a rule's masks go by axis


class View(NamedTuple):
    """What a policy takes and gives."""

    inputs: Literal["index", "one-hot", "numbers"]  # a module gets an index as one-hot too
    outputs: Outputs
    stretch: bool = True  # whether open axes are stretched, as `Amounts` explains
    rows: tuple[bool, ...] = ()  # where one network serves all rows: which parts have them
    gate: bool = False  # whether all the axes can be held back at once, as `Gated` explains
    logarithmic: bool = False  # whether rows differ so much in size that networks read logarithms


class Spaces:
    """An environment's observations, actions and masks. `states` is None for real observations."""

    def __init__(
        self,
        observation: spaces.Space,
        action: spaces.Space,
        view: View | None = None,
        coordinates: Floats | None = None,
    ) -> None:
        """`coordinates` [S, D] are the components of a model's states, if they have any."""
        self.actions = ActionSpace(action, *(view[1:3] if view else ()))
        self.action_count, self.masks = self.actions.size, MaskReader(self.actions)
        parts = leaf_spaces(observation)
        if not parts or not all(is_finite(part) or isinstance(part, spaces.Box) for part in parts):
            raise InputError(
                f"The observation space {observation} is not supported. Use a Box, Discrete, "
                "MultiDiscrete or MultiBinary, or a Tuple or Dict of those."
            )
        self.observation, self.action, self.coordinates = observation, action, coordinates
        self.states = Enumeration(observation) if is_finite(observation) else None
        # What an environment must not change. The bounds of real observations are never read.
        self.declared = {"action_space": describe(action)}
        self.declared |= {"observation_space": describe(observation)} if self.states else {}
        self.view = view = view._replace(rows=tuple(view.rows)) if view else self.plain_view()
        self.rows = count_of(action) if view.rows else 1
        self.layout = (
            layout_of(observation, view.rows, self.rows, view.logarithmic) if view.rows else None
        )
        self.is_finite = view.inputs == "index"
        if self.states and view.inputs != "numbers":
            self.observation_size = self.states.size
        elif coordinates is not None:
            self.observation_size = coordinates.shape[1]
        else:
            self.observation_size = sum(int(np.prod(part.shape or ())) for part in parts)
        if not self.is_finite and self.observation_size > MOST_NUMBERS:
            raise InputError(
                f"Observations of {self.observation_size:,} numbers are not supported; the limit "
                f"is {MOST_NUMBERS:,}. Reduce them to features first."
            )

    @property
    def row_axes(self) -> tuple[int, ...]:
        """The number of choices on each axis of one row's action."""
        return self.actions.axes[: len(self.actions.axes) // self.rows]

    @property
    def pairs(self) -> int | None:
        """The number of state-action pairs, if both are finite."""
        finite = self.states and self.actions.is_finite
        return self.states.size * self.actions.choices.size if finite and self.states else None

    def plain_view(self) -> View:
        """One input for each state and one logit for each action, as far as their sizes allow."""
        states = self.states
        if states and self.pairs and self.pairs <= MOST_PAIRS:
            listed = states.size <= _MOST_STATES or len(states.sizes) == 1
            if listed and self.actions.choices.size <= LIMITS["actions"]:
                return View("index", "joint")
        inputs: Any = "one-hot" if states and states.size <= MOST_ONE_HOT else "numbers"
        return View(inputs, self.actions.plain_outputs)

    def rule_view(self) -> View:
        """The cheapest one that keeps every mask, for a policy that can take any."""
        view = self.plain_view()
        if view.inputs == "index":
            return view
        many = view.outputs == "joint" and self.actions.choices.size > _MOST_JOINT
        return View("numbers", "axes" if many else view.outputs)

    def seen_as(self, view: View) -> "Spaces":
        return Spaces(self.observation, self.action, view, self.coordinates)

    def with_rows(self, count: int) -> "Spaces":
        """The same spaces for another number of rows."""
        observation = resized(self.observation, iter(self.view.rows), self.rows, count)
        return Spaces(observation, resized(self.action, iter([True]), self.rows, count), self.view)

    def encode(self, observation: Any) -> Any:
        """The index of one observation on a finite problem, and otherwise its vector."""
        if self.is_finite and self.states:
            return self.states.index(observation)
        return self.observe([observation])[0]

    def observe(self, observations: Any) -> Any:
        """The same for N observations: [N] indices or [N, D] vectors."""
        if self.states and (self.view.inputs != "numbers" or self.coordinates is not None):
            indices = self._indices(observations)
            return indices if self.is_finite else self.vectors(indices)
        rows = self._numbers(observations)
        if rows is not None and rows.shape[1] == self.observation_size and np.isfinite(rows).all():
            return rows
        if len(observations) > 1:  # one at a time, so that the error names the one at fault
            return np.concatenate([self.observe([one]) for one in observations])
        if rows is not None and rows.shape[1] == self.observation_size:
            place = int(np.isfinite(rows[0]).argmin())
            name = component_names(self.observation, "observation")[place]
            row = self.layout and re.search(r"\[(\d+)\]", name)
            raise EnvironmentFault(
                f"The observation must hold finite numbers, and {name} is {rows[0, place]}"
                + (f", in row {row[1]}." if row else ".")
            )
        raise EnvironmentFault(
            f"The observation {brief(observations[0])} must be {self.observation_size} finite "
            f"numbers, laid out as {brief(self.observation)}."
        )

    def vectors(self, indices: Integers) -> Floats:
        """[N, D] what the policy takes in those finite states."""
        assert self.states
        if self.view.inputs != "numbers":
            return (indices[:, None] == np.arange(self.states.size)).astype(float)
        return self.components(indices) if self.coordinates is None else self.coordinates[indices]

    def components(self, indices: Integers) -> Floats:
        """[N, K] the numbers that make up those finite states, as the environment shows them."""
        assert self.states
        return self.states.digits(indices) + np.array(self.states.starts, float)

    def description(self) -> list[dict[str, Any]]:
        """Both spaces as plain values, for a checkpoint."""
        return [describe(self.observation), describe(self.action)]

    def _indices(self, observations: Sequence[Any]) -> Integers:
        assert self.states
        rows, sizes = self._numbers(observations), self.states.sizes
        if rows is not None and rows.shape[1] == len(sizes) <= 32:
            digits = rows - self.states.starts
            if ((digits >= 0) & (digits < sizes) & (digits % 1 == 0)).all():
                return np.ravel_multi_index(tuple(digits.T.astype(np.int64)), sizes)
        return np.array([self.states.index(one) for one in observations])  # this names any fault

    def _numbers(self, observations: Sequence[Any]) -> Floats | None:
        try:
            if isinstance(self.observation, spaces.Tuple | spaces.Dict):
                observations = [leaves(self.observation, one) for one in observations]
            return np.array(observations, dtype=float).reshape(len(observations), -1)
        except (LookupError, TypeError, ValueError):
            return None
