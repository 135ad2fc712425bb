"""An environment with all that is known of it, which every stage of a run shares."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from gymnasium.vector import VectorEnv

from nbwpg_torch.envs.generators import OwnGenerators
from nbwpg_torch.envs.interface import Conventions, Envs
from nbwpg_torch.envs.limits import Limit
from nbwpg_torch.envs.maker import Maker
from nbwpg_torch.envs.measures import Measures
from nbwpg_torch.envs.plain import PlainEnvs
from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.envs.spaces.enumeration import component_names
from nbwpg_torch.envs.spaces.names import Labels, labels_of
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.envs.varied import Ranges, Varied
from nbwpg_torch.envs.vector import VectorEnvs
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import MDP
from nbwpg_torch.problems import catalogue
from nbwpg_torch.problems.models import model_of
from nbwpg_torch.problems.operations import Operations
from nbwpg_torch.problems.simulation import ModelSimulation, OneCopy, OperationsSimulation


@dataclass(frozen=True)
class Problem:
    """An environment, how its steps are read, and all that is known of it. It opens copies."""

    name: str
    spaces: Spaces
    # Steps come from `make`, or else from the built-in simulator `operations`, or else `model`.
    make: Maker | None = None
    operations: Operations | None = None
    model: MDP | None = None  # it serves simulation and exact values, but never learning
    built_in: catalogue.BuiltIn | None = None
    conventions: Conventions = Conventions()  # noqa: RUF009
    limits: tuple[Limit, ...] = ()  # as they were given
    traits: Traits = Traits()  # noqa: RUF009
    counts_costs: bool = False  # whether a model with its own loop reports costs
    told_costs: bool = False  # whether the user has said that the rewards are minus costs
    given_names: tuple[Sequence[str], Sequence[str]] = ((), ())  # of the inputs and the actions
    has_view: bool = False  # whether it has been decided how the policy sees the spaces

    vector_size: int = 0  # the copies in a user's vector environment, or 0 for any other kind
    most_copies: int | None = None  # that may be open at once in one process
    pool: Any = None  # the workers that collect its steps, unless this process does
    reopen: Any = None  # it gives the problem as it is with some other arguments
    vary: Ranges = field(default_factory=dict)  # the arguments that each rollout draws

    @property
    def is_cost(self) -> bool:
        return self.told_costs or self.has_costs

    @property
    def has_costs(self) -> bool:
        """Whether the problem itself gives costs, so that their sign is not in doubt."""
        return bool(self.counts_costs or self.operations or (self.model and self.model.is_cost))

    @property
    def is_model(self) -> bool:
        """Whether rollouts come from simulating `model`."""
        return not self.make and not self.operations

    @property
    def bounds(self) -> list[Limit]:
        """The limits, each on a single column of the measures or on a ratio of two."""
        return [x for limit in self.limits for x in limit.by_row(self.conventions.measures)]

    @property
    def ratios(self) -> list[tuple[str, str]]:
        """The pairs of columns whose ratio a limit bounds. The totals come first."""
        return list(
            dict.fromkeys((x.measure, x.per) for x in (*self.limits, *self.bounds) if x.per)
        )

    def seen_as(self, view: View) -> "Problem":
        return replace(self, spaces=self.spaces.seen_as(view), has_view=True)

    def with_traits(self, traits: Traits) -> "Problem":
        keys = tuple(dict.fromkeys([*self.conventions.measures.keys, *traits.arrays]))
        conventions = self.conventions._replace(measures=Measures(keys, traits.arrays))
        return replace(self, traits=traits, conventions=conventions)

    def measuring(self, measures: Sequence[str], limits: Sequence[Limit] = ()) -> "Problem":
        """With those limits, and with every key of info that they or `measures` name."""
        bounded = (name for limit in limits for name in (limit.measure, limit.per) if name)
        keys = tuple(dict.fromkeys([*measures, *bounded]))
        if keys and self.is_model:
            raise InputError(
                f"{self.name} is a table, so it has no info that could hold {keys[0]!r}. "
                "Measures and limits need a simulator."
            )
        conventions = self.conventions._replace(measures=Measures(keys))
        return replace(self, conventions=conventions, limits=tuple(limits))

    def changed(self, arguments: Mapping[str, Any]) -> "Problem":
        """With those arguments, which must leave it the same to a policy."""
        given = ", ".join(f"{key}={value}" for key, value in arguments.items())
        try:
            other = self.reopen(arguments)
        except InputError as error:
            raise InputError(f"Cannot try {given}. {error}") from None
        ours, theirs = (
            (x.spaces.declared, x.spaces.observation.shape, x.is_model and x.names())
            for x in (self, other)
        )
        if ours != theirs:
            raise InputError(
                f"Cannot try {given}, since that changes the states or the actions. Train on it "
                "with --env-kwargs, and with --start-from an earlier run if you have one."
            )
        return replace(self, make=other.make, operations=other.operations, model=other.model)

    def varying(self, ranges: Ranges) -> "Problem":
        """With each rollout drawing those arguments. No one model then describes it."""
        if self.is_model or self.vector_size or (self.make and self.make.lends):
            raise InputError(
                "--vary makes the environment anew for each rollout, so it needs a simulator or a "
                "plain environment's class, and not a table, a vector environment or one instance."
            )
        for ends in zip(*ranges.values(), strict=True):
            self.changed(dict(zip(ranges, ends, strict=True)))
        return replace(self, vary=ranges, model=None)

    def open(self, copies: int) -> Envs:
        """That many copies, if it is up to us. A user's vector environment has its own number."""
        spaces, conventions, make = self.spaces, self.conventions, self.make
        if self.operations and self.vary:
            make = Maker(partial(_one_copy, self.operations), may_lend=False)
        if make is None:
            simulation = (
                OperationsSimulation(self.operations, copies)
                if self.operations
                else ModelSimulation(self.require_model("Simulation"), copies)
            )
            return VectorEnvs(simulation, spaces, conventions, VectorEnv.close)
        if isinstance((envs := make.several(copies))[0], VectorEnv):
            return VectorEnvs(envs[0], spaces, conventions, make.release)
        if self.vary:
            envs = [Varied(env, make, self.vary) for env in envs]
        if self.traits.shared_generators:
            envs = [OwnGenerators(env, self.traits.shared_generators) for env in envs]
        return PlainEnvs(envs, spaces, conventions, make.release)

    def names(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names of the states and of the actions, on a finite problem."""
        assert self.spaces.states
        if self.model:
            return self.model.states[: self.spaces.states.size], self.model.actions
        return self.spaces.states.names(), self.spaces.actions.choices.names()

    def input_name(self, index: int) -> str:
        """What to call one of the numbers in an observation."""
        if self.spaces.coordinates is not None:
            return f"state[{index}]"
        if self.operations:
            return self.operations.labels[0][index]
        if self.given_names[0] and not self.spaces.layout:
            return self.labels().inputs[index]
        return component_names(self.spaces.observation, "observation")[index]

    def labels(self) -> Labels:
        """An environment's own attributes may mean something else, so a misfit there is ignored."""
        inputs, actions = self.given_names
        if self.operations:
            own, rows = self.operations.labels, self.spaces.rows
            if self.spaces.layout:  # those of the first row, without its number
                own = tuple(
                    [x.partition(": ")[2] for x in each[: len(each) // rows]] for each in own
                )  # type: ignore[assignment]
            inputs, actions = inputs or own[0], actions or own[1]
        labels = labels_of(self.spaces)
        for given in ({"inputs": inputs}, {"actions": actions}):
            with suppress(InputError):
                named = labels_of(self.spaces, **given)
                labels = named._replace(inputs=labels.inputs) if "actions" in given else named
        return labels

    def require_model(self, purpose: str) -> MDP:
        if self.operations:
            return model_of(self.operations)
        if self.model is None:
            raise InputError(
                f"{purpose} needs the transition table, and {self.name} offers none: it must be "
                "finite, with env.unwrapped.P[state][action] a list of (probability, next state, "
                "reward, terminated), under no wrapper that could change it. "
                "`nbwpg train` learns without one."
            )
        return self.model


def _one_copy(operations: Operations, /, **changes: Any) -> OneCopy:
    return OneCopy(OperationsSimulation(replace(operations, **changes)))
