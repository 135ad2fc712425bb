"""Models whose steps take time: from rates to durations, and from durations to equal ticks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nbwpg_torch.mdp import checks
from nbwpg_torch.mdp.model import MDP, Floats, Integers


def jump_chain(
    states: Sequence[str],
    actions: Sequence[str],
    pair: Integers,
    rate: Floats,
    reward: Floats,
    reward_rate: Any = 0.0,
) -> tuple[Floats, Floats, Floats]:
    """[E] the probability, the reward and the duration of each jump of a continuous-time model.

    `reward_rate` is paid while waiting, so all the jumps of a pair must agree on it.
    """
    fault = partial(checks.outcome_fault, states, actions, pair)
    reward_rate, (_, group) = np.broadcast_to(reward_rate, rate.shape), checks.groups(pair)
    if (rows := np.flatnonzero(~(np.isfinite(rate) & (rate >= 0)))[:1]).size:
        raise fault(rows, f"the rate is {rate[rows[0]]:g}. Use a finite number, at least 0.")
    if (rows := np.flatnonzero(~np.isfinite(reward_rate))[:1]).size:
        raise fault(rows, "what is paid for each unit of time is not finite.")
    total = np.bincount(group, rate)[group]
    if not total.all():
        problem = "every rate is 0. A final state needs a jump back to itself, at any rate."
        raise fault(np.flatnonzero(group == group[total.argmin()]), problem)
    agreed = np.empty(len(group))
    agreed[group] = reward_rate
    if (clash := ~np.isclose(agreed[group], reward_rate, 1e-9, 0)).any():
        problem = (
            "its jumps disagree on what is paid for each unit of time. That is paid while waiting "
            "for any of them, so give each the same amount."
        )
        raise fault(np.flatnonzero(group == group[clash.argmax()]), problem)
    return rate / total, reward + reward_rate / total, 1 / total


def uniformised(mdp: MDP) -> tuple[MDP, float]:
    """A model whose steps all take one tick, and that tick (Schweitzer 1971).

    A longer stay becomes a chance of staying put. The bias is the same, and so is the gain, once
    it is divided by the tick.
    """
    if mdp.duration is None:
        return mdp, 1.0
    pairs, duration = np.flatnonzero(mdp.available), mdp.expected_duration.ravel()
    tick = float(duration[pairs].min())
    return replace(
        mdp,
        pair=np.append(mdp.pair, pairs),
        next_state=np.append(mdp.next_state, pairs // len(mdp.actions)),
        probability=np.append(
            mdp.probability * (tick / duration[mdp.pair]), 1 - tick / duration[pairs]
        ),
        reward=np.append(mdp.reward, np.zeros(len(pairs))),
        duration=None,
    ), tick
