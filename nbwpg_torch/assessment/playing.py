"""Playing a frozen policy on fresh steps: a few long rollouts for the gain, then short ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nbwpg_torch.assessment.trace import FEWEST_GROUPS, Trace
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.actor import Policies
from nbwpg_torch.policies.distributions import Distribution
from nbwpg_torch.rollouts.collector import NEVER, Behaviour
from nbwpg_torch.rollouts.experience import Sampler, Steps

_LONG_SHARE = 0.75  # of the steps
_MOST_REPLICATIONS, _LEAST_EACH = 32, 200


class Schedule(NamedTuple):
    replications: int  # each starts from a seed of its own
    length: int  # the steps in the long rollout of each
    has_short: bool = True  # whether short rollouts use the steps that are left


def schedule(steps: int, copies: int, episode: int, replayed: bool) -> Schedule:
    """`episode` is the length of the environment's longest, or 0 if none is known to end."""
    if replayed:  # a restart would show nothing new
        return Schedule(copies, min(steps // copies, episode or steps), has_short=False)
    count = int(np.clip(np.sqrt(steps) / 20, FEWEST_GROUPS, _MOST_REPLICATIONS))
    count = -(-max(min(count, steps // _LEAST_EACH), 1) // copies) * copies
    length = max(int(_LONG_SHARE * steps) // count, 1)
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


def likeliest_on_vectors(policies: Policies, distribution: Distribution) -> Behaviour:
    outputs = policies.actor.acting(policies.theta[0])
    return lambda seen, mask, _: (distribution.likeliest(outputs(seen), mask), np.zeros(len(seen)))


def likeliest_in_table(logits: Floats, available: Flags) -> Floats:
    """[B, 1, S, A] weights that take the most likely action of those that a mask allows.

    A state's mask may not be known yet, so each action outweighs all those that rank below it.
    """
    order = np.argsort(-np.where(available, logits, -np.inf), kind="stable")
    return (available * 1e-20 ** np.argsort(order).clip(max=14))[:, None]


def _round(
    sampler: Sampler, behaviour: Any, steps: int, horizon: Integers, first: int
) -> list[Trace]:
    """From new seeds. The copies are the replications from `first` on."""
    sampler.restart()
    batch = sampler.collect(behaviour, steps, horizon)
    replication = (first + sampler.owners) % _MOST_REPLICATIONS
    is_long = np.full(len(replication), horizon is NEVER)
    if isinstance(batch, Steps):
        columns = batch.reward, batch.duration, batch.age, batch.absorbed
        return [Trace(batch.observation, batch.next_observation, *columns, replication, is_long)]
    terminal = sampler.available.shape[1]
    return [
        Trace(
            state,
            np.minimum(to, terminal - 1),
            reward,
            duration,
            age,
            to == terminal,
            replication,
            is_long,
        )
        for state, _, reward, to, age, duration in zip(*map(np.array, batch), strict=True)
    ]
