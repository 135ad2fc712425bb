"""Playing a frozen policy on fresh steps: a few long rollouts for the gain, then short ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.envs.collection.collector import NEVER, Behaviour, Collector
from nbwpg_torch.envs.collection.experience import Sampler
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.evaluation.estimators.trace import FEWEST_GROUPS, Trace, fingerprints
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.distributions.basic import Distribution
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.function import Rule
from nbwpg_torch.policies.networks.actor import Parameters

_LONG_SHARE = 0.75  # of the steps
_MOST_REPLICATIONS, _LEAST_EACH = 32, 200
_MOST_INPUTS, _MOST_ENTRIES = 128, 5_000_000


class Schedule(NamedTuple):
    replications: int  # each starts from a seed of its own
    length: int  # the steps in the long rollout of each
    has_short: bool = True  # whether short rollouts use the steps that are left


def schedule(
    steps: int, copies: int, episode: int, replayed: bool, for_bias: bool = True
) -> Schedule:
    """`episode` is the length of the environment's longest, or 0 if none is known to end."""
    if replayed:  # a restart would show nothing new
        return Schedule(copies, min(steps // copies, episode or steps), has_short=False)
    count = int(np.clip(np.sqrt(steps) / 20, FEWEST_GROUPS, _MOST_REPLICATIONS))
    count = -(-max(min(count, steps // _LEAST_EACH), 1) // copies) * copies
    length = max(int(_LONG_SHARE**for_bias * steps) // count, 1)
    if length < episode <= steps // copies:  # whole episodes come first, as their parts may differ
        return Schedule(min(count, steps // episode // copies * copies), episode)
    return Schedule(count, length - length % episode if 0 < episode <= length else length)


def play(
    sampler: Sampler,
    behaviour: Any,
    steps: int,
    plan: Schedule,
    short_length: Callable[[Trace], int],
) -> list[Trace]:
    """One trace for each of the sampler's runs, of at most `steps` steps.

    `short_length` says from the long rollouts how long the short ones should be.
    """
    copies = sampler.copies
    rounds, each = plan.replications // copies, plan.length * copies
    stages = [_round(sampler, behaviour, each, NEVER, k * copies) for k in range(rounds)]
    left = steps - sum(len(traces[0].age) for traces in stages)
    if plan.has_short and left >= copies:
        horizon = np.array(
            [short_length(Trace.joined(list(run))) for run in zip(*stages, strict=True)]
        )
        rounds = min(rounds, left // copies)
        for k in range(rounds):
            stages.append(_round(sampler, behaviour, left // (rounds - k), horizon, k * copies))
            left -= len(stages[-1][0].age)
    return [Trace.joined(list(run)) for run in zip(*stages, strict=True)]


def likeliest_on_vectors(parameters: Parameters, distribution: Distribution) -> Behaviour:
    outputs = parameters.actor.acting(parameters.theta[0])
    return lambda seen, mask, _: (distribution.likeliest(outputs(seen), mask), np.zeros(len(seen)))


def likeliest_rule(parameters: Parameters, spaces: Spaces) -> Rule:
    """Of the first policy. It holds only while the module's parameters stay as they are."""
    distribution = distribution_of(spaces)
    if not spaces.is_finite:
        return Rule(spaces.view, lambda _: likeliest_on_vectors(parameters, distribution))
    logits = parameters.logits[0].detach().numpy()

    def act(states: Integers, mask: Flags, _: Any) -> tuple[Any, Floats]:
        return distribution.likeliest(logits[states], mask), np.zeros(len(states))

    return Rule(spaces.view, lambda _: act)


def likeliest_in_table(logits: Floats, available: Flags) -> Floats:
    """[B, 1, S, A] weights that take the most likely action of those that a mask allows.

    A state's mask may not be known yet, so each action outweighs all those that rank below it.
    """
    order = np.argsort(-np.where(available, logits, -np.inf), kind="stable")
    return (available * 1e-20 ** np.argsort(order).clip(max=14))[:, None]


def input_stride(spaces: Spaces) -> int:
    """A trace keeps only every so many of a wide observation's numbers."""
    return -(-spaces.observation_size // _MOST_INPUTS) if spaces.view.inputs == "numbers" else 1


def _round(
    sampler: Sampler, behaviour: Any, steps: int, horizon: Integers, first: int
) -> list[Trace]:
    """From new seeds. The copies are the replications from `first` on."""
    sampler.restart()
    is_long = horizon is NEVER
    if isinstance(sampler, Collector) and not sampler.takes_tables:
        return [_stepwise(sampler, behaviour, steps, horizon, first, is_long)]
    batch, terminal = sampler.collect(behaviour, steps, horizon), sampler.available.shape[1]
    labels: Any = _labels(first + sampler.owners, is_long)
    labels += (batch.measures[0] if batch.measures.size else np.zeros((len(sampler.owners), 0)),)
    return [
        Trace(state, np.minimum(to, terminal - 1), reward, duration, age, to == terminal, *labels)
        for state, _, reward, to, age, duration in zip(*map(np.array, batch[:-1]), strict=True)
    ]


def _stepwise(
    collector: Collector, behaviour: Any, steps: int, horizon: Integers, first: int, is_long: bool
) -> Trace:
    """It collects in pieces, since wide observations for all the steps might not fit in memory."""
    spaces, copies = collector.envs.spaces, collector.copies
    piece = (
        max(_MOST_ENTRIES // (spaces.observation_size + spaces.action_count) // copies, 1) * copies
    )
    pieces, owners = [], []
    while steps >= copies:
        batch = collector.collect(behaviour, min(piece, steps), horizon)
        seen = (_compact(spaces, part) for part in (batch.observation, batch.next_observation))
        columns: Any = *seen, batch.reward, batch.duration, batch.age, batch.absorbed
        columns += (*_labels(first + collector.owners, is_long), batch.measures)
        pieces.append(Trace(*columns))
        owners.append(collector.owners)
        steps -= len(batch.age)
    return Trace.joined(pieces).take(np.argsort(np.concatenate(owners), kind="stable"))


def _compact(spaces: Spaces, observations: Floats) -> Any:
    if spaces.view.inputs == "one-hot":
        return observations.argmax(-1)
    if (stride := input_stride(spaces)) == 1:
        return observations
    return np.c_[observations[:, ::stride], fingerprints(observations)]


def _labels(replication: Integers, is_long: bool) -> tuple[Integers, Flags]:
    return replication % _MOST_REPLICATIONS, np.full(len(replication), is_long)
