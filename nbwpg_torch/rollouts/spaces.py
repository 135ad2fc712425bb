"""Between Gymnasium's observations and actions and the indices and vectors used here."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from gymnasium import spaces

from nbwpg_torch.errors import EnvironmentFault, InputError
from nbwpg_torch.mdp.limits import LIMITS
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.rollouts.boxes import BoxActions
from nbwpg_torch.rollouts.description import describe
from nbwpg_torch.rollouts.enumeration import Enumeration, is_finite, leaves, parts
from nbwpg_torch.rollouts.masks import DeadEnd, MaskReader, masks_in

MOST_PAIRS = 2_000_000  # of states and actions in a table
MOST_ONE_HOT = 2_000
MOST_NUMBERS = 20_000  # in an observation; the network critic then still keeps 1,000 steps
_MOST_VALUES = 1_000_000  # of a space with several components, numbered as one
_MOST_LEVELS = 32  # an axis of an integer Box with more is treated as a quantity


class View(NamedTuple):
    """What a policy takes and gives."""

    inputs: Literal["index", "one-hot", "numbers"]  # an index also arrives one-hot, for a table
    outputs: Literal["joint", "axes", "means"]  # logits of every action or each axis, or a Gaussian
    stretch: bool = True  # see BoxActions


class Spaces:
    """An environment's two spaces. `states` and `actions` are None where they are real-valued."""

    def __init__(
        self,
        observation: spaces.Space,
        action: spaces.Space,
        view: View | None = None,
        coordinates: Floats | None = None,
    ) -> None:
        """`coordinates` [S, D] are the components of a model's states, if they have any."""
        _check_supported(observation, action)
        self.observation, self.action, self.coordinates = observation, action, coordinates
        self.states = Enumeration(observation) if is_finite(observation) else None
        self.actions = Enumeration(action) if is_finite(action) or _has_levels(action) else None
        self.view = view = view or self.plain_view()
        self.is_finite = view.inputs == "index"
        if self.states and view.inputs != "numbers":
            self.observation_size = self.states.size
        else:
            self.observation_size = (
                _width(observation) if coordinates is None else coordinates.shape[1]
            )
        if not self.is_finite and self.observation_size > MOST_NUMBERS:
            raise InputError(
                f"Observations of {self.observation_size:,} numbers are not supported; the limit "
                f"is {MOST_NUMBERS:,}. Reduce them to features first."
            )
        self.axes: tuple[int, ...] = ()  # the number of logits in each distribution
        if self.actions:
            self.axes = (self.actions.size,) if view.outputs == "joint" else self.actions.sizes
            self.masks = MaskReader(self.actions.sizes, view.outputs == "joint")
        else:
            assert isinstance(action, spaces.Box)
            self.box = BoxActions(action, view.stretch)
        self.action_count = sum(self.axes) or spaces.flatdim(action)
        if self.action_count > _MOST_VALUES:
            raise InputError(
                f"{action} needs {self.action_count:,} logits, and the limit is "
                f"{_MOST_VALUES:,}. Present it as a Box."
            )
        self._everything = np.ones(self.action_count, bool)

    def plain_view(self) -> View:
        """One input for each state and one logit for each action, as far as sizes allow."""
        states, actions = self.states, self.actions
        joint = actions is not None and (actions.size <= _MOST_VALUES or len(actions.sizes) == 1)
        outputs: Any = "joint" if joint else "axes" if actions else "means"
        if states and actions and states.size * actions.size <= MOST_PAIRS:
            listed = states.size <= _MOST_VALUES or len(states.sizes) == 1
            if listed and actions.size <= LIMITS["actions"]:
                return View("index", "joint")
        return View("one-hot" if states and states.size <= MOST_ONE_HOT else "numbers", outputs)

    def seen_as(self, view: View) -> "Spaces":
        return Spaces(self.observation, self.action, view, self.coordinates)

    def encode(self, observation: Any, info: Any, *masks: Any) -> tuple[Any, Flags]:
        """A state's index, or else a vector; and [A] the actions that are available."""
        available = self.available(observation, info, *masks)
        if self.is_finite:
            assert self.states
            return self.states.index(observation), available
        return self.observe([observation])[0], available

    def observe(self, observations: Sequence[Any]) -> Any:
        """[N] indices or [N, D] vectors."""
        if self.states and (self.view.inputs != "numbers" or self.coordinates is not None):
            indices = self._indices(observations)
            return indices if self.is_finite else self.vectors(indices)
        rows = self._numbers(observations)
        if rows is not None and rows.shape[1] == self.observation_size and np.isfinite(rows).all():
            return rows
        if len(observations) > 1:  # to name the one at fault
            return np.concatenate([self.observe([one]) for one in observations])
        raise EnvironmentFault(
            f"The observation {observations[0]!r} must be {self.observation_size} finite numbers, "
            f"laid out as {self.observation}."
        )

    def vectors(self, indices: Integers) -> Floats:
        """[N, D] what the policy takes in those finite states."""
        assert self.states
        if self.view.inputs != "numbers":
            return (indices[:, None] == np.arange(self.states.size)).astype(float)
        if self.coordinates is not None:
            return self.coordinates[indices]
        return self.states.digits(indices) + np.array(self.states.starts, float)

    def available(self, observation: Any, info: Any, *masks: Any) -> Flags:
        """[A] what every mask allows: those in the observation and the info, and `masks`."""
        if not self.actions or not (info or masks or isinstance(observation, dict)):
            return self._everything
        found = masks_in(observation, info) + [mask for mask in masks if mask is not None]
        return self.masks.read(found, observation) if found else self._everything

    def available_next(self, observation: Any, info: Any, *masks: Any) -> Flags:
        """The same after a step, with none at a dead end."""
        try:
            return self.available(observation, info, *masks)
        except DeadEnd:
            return ~self._everything

    def decode(self, actions: Any) -> Any:
        """The environment's own N actions, from [N, axes] indices or a Gaussian's draws."""
        if not self.actions:
            return self.box.values(actions)
        if len(self.axes) < len(self.actions.sizes):
            actions = self.actions.digits(actions[:, 0])
        return self.actions.values(actions)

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
        return np.array([self.states.index(one) for one in observations])  # it names the fault

    def _numbers(self, observations: Sequence[Any]) -> Floats | None:
        try:
            if isinstance(self.observation, spaces.Tuple | spaces.Dict):
                observations = [leaves(self.observation, one) for one in observations]
            return np.array(observations, dtype=float).reshape(len(observations), -1)
        except (LookupError, TypeError, ValueError):
            return None


def _check_supported(observation: spaces.Space, action: spaces.Space) -> None:
    if not is_finite(action) and not isinstance(action, spaces.Box):
        raise InputError(
            f"The action space {action} is not supported. Use a Box, Discrete, MultiDiscrete or "
            "MultiBinary, or a Tuple or Dict of the last three."
        )
    if not _has_numbers(observation):
        raise InputError(
            f"The observation space {observation} is not supported. Use a Box, Discrete, "
            "MultiDiscrete or MultiBinary, or a Tuple or Dict of those."
        )


def _has_numbers(space: spaces.Space) -> bool:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return bool(parts(space)) and all(map(_has_numbers, parts(space)))
    return is_finite(space) or isinstance(space, spaces.Box)


def _has_levels(space: spaces.Space) -> bool:
    if not isinstance(space, spaces.Box) or np.issubdtype(space.dtype, np.floating):
        return False
    return bool((space.high.astype(float) - space.low < _MOST_LEVELS).all())


def _width(space: spaces.Space) -> int:
    if isinstance(space, spaces.Tuple | spaces.Dict):
        return sum(map(_width, parts(space)))
    return int(np.prod(space.shape or ()))
