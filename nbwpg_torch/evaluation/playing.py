"""Playing a frozen policy on fresh steps: a few long rollouts for the gain, then short ones."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.sampler import NEVER, Sampler
from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.envs.spaces.rows import could_be_rows, rows_acting
from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.evaluation.estimators.averages import WINDOW
from nbwpg_torch.evaluation.estimators.settling import Settling
from nbwpg_torch.evaluation.estimators.trace import FEWEST_GROUPS, Trace, fingerprints
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.policy import Policy

Spend = Callable[[int], None]  # it is told of steps as they are taken
_FEW_STATES = 64
SHORT_SHARE = 0.25  # of the steps, as a rule
_MOST_REPLICATIONS, _LEAST_EACH = 32, 200
_MOST_INPUTS, _MOST_ENTRIES = 128, 5_000_000
MOST_MEASURED, _MOST_HELD = 5_000_000, 60_000_000  # steps, and numbers in them
# More steps than that are held in sums of this many. It is prime, so it keeps in step with no week,
# day or year. A run that sets its own budget takes at most so many times more.
_STRIDE, _LONGER = 17, 3
_LEAST_MERGED = 50_000  # steps. Fewer would leave each rollout too few sums for the diagnostics.


class Schedule(NamedTuple):
    replications: int  # each starts from a seed of its own
    length: int  # the steps in the long rollout of each
    has_short: bool = True  # whether short rollouts use the steps that are left


def schedule(
    steps: int, copies: int, traits: Traits, for_bias: float = SHORT_SHARE, least: int = 0
) -> Schedule:
    episode = traits.episode_length
    if traits.replays:  # a restart would show nothing new
        return Schedule(copies, min(steps // copies, episode or steps), has_short=False)
    count = int(np.clip(np.sqrt(steps) / 20, FEWEST_GROUPS, _MOST_REPLICATIONS))
    count = -(-max(min(count, steps // max(least, _LEAST_EACH)), 1) // copies) * copies
    length = max(int((1 - for_bias) * steps) // count, 1)
    if length < episode <= steps // copies:  # whole episodes come first, as their parts may differ
        return Schedule(min(count, steps // episode // copies * copies), episode)
    return Schedule(count, length - length % episode if 0 < episode <= length else length)


@dataclass
class Player:
    sampler: Sampler
    spaces: Spaces
    policy: Policy
    spend: Spend
    shared_warm: int
    stride: int  # the steps that each row of a trace sums up
    # Of each piece so far: how often each row acted, and then its steps.
    acts: list[Floats] = field(default_factory=list)
    steps: int = 0  # that it has taken

    def activity(self) -> tuple[float, ...]:
        """As in a `Measurement`."""
        *rows, steps = np.sum(self.acts or [np.zeros(1)], 0).tolist()
        return tuple(count / steps for count in rows) if steps else ()

    def play(self, steps: int, plan: Schedule) -> list[Trace]:
        """One trace for each of the sampler's runs, of at most `steps` steps."""
        copies = self.sampler.copies
        count, each = plan.replications // copies, plan.length * copies
        rounds = [self._round(each, NEVER, k * copies) for k in range(count)]
        left = steps - self.steps
        if plan.has_short and left >= copies:
            horizon = np.array(
                [self.stride * self._short_length(trace) for trace in _by_run(rounds)]
            )
            for k in range(count := min(count, left // copies)):
                rounds.append(self._round((steps - self.steps) // (count - k), horizon, k * copies))
        return _by_run(rounds)

    def _round(self, steps: int, horizon: Integers, first: int) -> list[Trace]:
        """From new seeds. The copies are the replications from `first` on."""
        sampler, is_long = self.sampler, horizon is NEVER
        sampler.restart()
        if not sampler.takes_tables:
            return [self._in_pieces(steps, horizon, first)]
        batch, end = sampler.collect(self.policy, steps, horizon), sampler.available.shape[1]
        self._spend(len(sampler.owners))
        labels: Any = _labels(first + sampler.owners, is_long)
        labels += (batch.measures[0] if batch.measures.size else np.zeros((len(labels[0]), 0)),)
        runs = zip(*map(np.array, batch[:-1]), strict=True)
        return [
            Trace(state, np.minimum(to, end - 1), reward, duration, age, to == end, *labels)
            for state, _, reward, to, age, duration in runs
        ]

    def _in_pieces(self, steps: int, horizon: Integers, first: int) -> Trace:
        """Wide observations for all the steps might not fit in memory."""
        sampler, spaces, copies = self.sampler, self.spaces, self.sampler.copies
        width = spaces.observation_size + spaces.action_count
        piece, pieces, owners = max(_MOST_ENTRIES // width // copies, 1) * copies, [], []
        late = min(steps // copies, sampler.episodes.longest or steps) // 10  # past the start
        while steps >= copies:
            batch = sampler.collect(self.policy, min(piece, steps), horizon)
            seen = (_compact(spaces, part) for part in (batch.observation, batch.next_observation))
            columns: Any = *seen, batch.reward, batch.duration, batch.age, batch.absorbed
            columns += (*_labels(first + sampler.owners, horizon is NEVER), batch.measures)
            trace, owner = Trace(*columns), sampler.owners
            if self.stride > 1:
                begins = (batch.age % self.stride == 0) | (np.diff(owner, prepend=-1) != 0)
                trace, owner = trace.merged(begins), owner[begins]
            pieces.append(trace)
            owners.append(owner)
            if horizon is NEVER and (
                spaces.layout or could_be_rows(spaces.observation, spaces.action)
            ):
                acts = rows_acting(spaces.actions, batch.action[batch.age >= late])
                self.acts.append(np.append(acts.sum(0), len(acts)))
            steps -= len(batch.age)
            self._spend(len(batch.age))
        trace = Trace.joined(pieces).take(np.argsort(np.concatenate(owners), kind="stable"))
        if self.stride == 1:
            return trace
        trace = trace.merged(trace.age % self.stride == 0)  # a piece may end within a row
        return replace(trace, age=trace.age // self.stride)

    def _spend(self, steps: int) -> None:
        self.steps += steps
        self.spend(steps)

    def _short_length(self, trace: Trace) -> int:
        """How long a rollout must be to show the bias, going by the long ones."""
        if trace.absorbed.any():
            return int(NEVER[0]) // self.stride
        if trace.observation.ndim == 1:
            states = np.count_nonzero(np.bincount(trace.observation))
            if states <= _FEW_STATES:  # the chain's estimate takes any length, so this will do
                return 2 * int(states) + 2
        numbers = partial(components, self.spaces)
        return WINDOW * Settling(trace, numbers, self.shared_warm // self.stride).warm


def most_steps(problem: Problem) -> int:
    """Of one policy in one measurement whose length the run itself chooses."""
    return _most_held(problem) * (_LONGER if _can_merge(problem) else 1)


def stride_for(problem: Problem, steps: int) -> int:
    return _STRIDE if steps > _most_held(problem) and _can_merge(problem) else 1


def _can_merge(problem: Problem) -> bool:
    """Episodes and seasons are analysed by the step, and a table's steps take little room."""
    traits = problem.traits
    has_course = traits.episode_length or traits.episodes.ended or traits.has_calendar
    return not (has_course or problem.spaces.is_finite) and _most_held(problem) >= _LEAST_MERGED


def _most_held(problem: Problem) -> int:
    inputs = 1 if problem.spaces.view.inputs != "numbers" else problem.spaces.observation_size
    width = 2 * min(inputs, _MOST_INPUTS) + len(problem.conventions.measures.columns) + 8
    return min(MOST_MEASURED, _MOST_HELD // width)


def input_stride(spaces: Spaces) -> int:
    """A trace keeps only every so many of a wide observation's numbers."""
    return -(-spaces.observation_size // _MOST_INPUTS) if spaces.view.inputs == "numbers" else 1


def components(spaces: Spaces, observations: Any) -> Floats:
    """[N, D] the components of a trace's observations."""
    if observations.ndim > 1:  # without the fingerprint that wide ones carry
        return observations[:, : -1 if input_stride(spaces) > 1 else None]
    if spaces.coordinates is not None:
        return spaces.coordinates[observations]
    return spaces.components(observations.astype(np.int64))


def _by_run(rounds: list[list[Trace]]) -> list[Trace]:
    return [Trace.joined(list(run)) for run in zip(*rounds, strict=True)]


def _compact(spaces: Spaces, observations: Floats) -> Any:
    if spaces.view.inputs == "one-hot":
        return observations.argmax(-1)
    if (stride := input_stride(spaces)) == 1:
        return observations
    return np.c_[observations[:, ::stride], fingerprints(observations)]


def _labels(replication: Integers, is_long: bool) -> tuple[Integers, Flags]:
    return replication % _MOST_REPLICATIONS, np.full(len(replication), is_long)
