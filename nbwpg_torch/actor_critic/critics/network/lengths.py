"""How long the network critic wants its rollouts to be."""

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Sampling
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.mdp.model import Integers


def rollout_lengths(
    sampling: Sampling, group_size: int, steps: int, mixing_time: float, cap: int, regime: Regime
) -> Integers:
    """[L] each rollout is about twice as long as the last, so no chain is too slow for them.

    The lengths differ between groups of copies, so that they do not all restart together. Where
    nothing else restarts them, some stay short and keep visiting the start.
    """
    copies, limit = sampling.copies, sampling.traits.time_limit
    # Whoever set a time limit knows how long the task takes to unfold.
    least = min(limit, tuning.LONGEST_FIRST) if limit else tuning.FIRST_ROLLOUT
    mixed = tuning.MIXINGS * mixing_time
    usual = max(least, steps / copies / 2, mixed * (regime is Regime.EVENTS))
    lengths = min(usual, cap or usual) * np.linspace(*tuning.STAGGER, -(-copies // group_size))
    short, middling = lengths[1 :: tuning.RESTARTERS], lengths[2 :: tuning.RESTARTERS]
    if regime is Regime.TRANSIENT:  # some see the very first choices, and some the way from there
        short[:] = short.clip(max=np.clip(2 * mixing_time, *tuning.OPENING[:2]))
        middling[:] = middling.clip(max=np.clip(mixing_time, *tuning.OPENING[1:]))
    elif not (limit or sampling.traits.episodes.ended):
        short[:] = short.clip(max=max(tuning.SHORT_ROLLOUT, mixed))
    return lengths.astype(np.int64).repeat(group_size)[:copies]


def next_cap(cap: int, steps: Steps, progress: float, rows: int) -> int:
    """The longest rollout while the policy is or has lately been unstable, and otherwise 0.

    Under the first policies, a stock or a queue may grow without bound. Long rollouts then show a
    few states far from any that a good policy meets, which cannot tell many inputs apart.
    """
    going = steps.age >= tuning.SHORTEST_CAP // 4
    age, reward = steps.age[going], steps.reward[going]
    # With many rows, some row runs away within a few steps.
    least = tuning.SHORTEST_CAP if rows > 1 else tuning.FIRST_ROLLOUT
    is_long = len(age) > 1 and (cap or rows > 1 or age.max() > 2 * least)
    fall = -np.corrcoef(age, reward)[0, 1] if is_long and np.ptp(reward) * np.ptp(age) else 0.0
    shrunk, slow, quick = tuning.CAP_CHANGE
    if fall > tuning.RUNAWAY and progress <= tuning.CAP_LASTS:
        return max(int(min(cap or tuning.FIRST_ROLLOUT, tuning.FIRST_ROLLOUT) * shrunk), least)
    return min(round(cap * (slow if fall > tuning.RUNAWAY / 2 else quick)), 2**40)
