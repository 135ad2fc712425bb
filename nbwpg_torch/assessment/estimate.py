"""The gain and bias of one fixed policy, measured on rollouts that it did not learn from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.distributions import Distribution
from nbwpg_torch.rollouts.collector import NEVER, Behaviour, Collector
from nbwpg_torch.rollouts.experience import Steps

_BLOCKS = 16  # long stretches of steps, which are all but independent of each other
_SETTLING, _FRESH = 0.1, 0.25  # shares of the steps, where rollouts never end by themselves
_LATE_ENDINGS = 3  # as many show that the rollouts that are still going will end too


class Estimate(NamedTuple):
    gain: float
    bias: float
    gain_margin: float  # half of a 95% interval
    bias_margin: float
    drifting: bool  # whether the rewards were still changing, late in the rollouts


def greedy(forward: Callable[[Floats], Floats], distribution: Distribution) -> Behaviour:
    return lambda seen, mask, _: (distribution.likeliest(forward(seen), mask), np.zeros(len(seen)))


def assess(
    sampler: Collector, act: Behaviour, steps: int, mixing_time: float
) -> tuple[Estimate, int]:
    """The estimate, and how many of `steps` it took.

    A slow chain could spend them all warming up. So most go on from where training left off, and
    only the rest start afresh, for the bias.
    """
    taken, carried = 0, None
    if not sampler.episodes.ended and _SETTLING * steps >= sampler.copies:
        taken = len(play(sampler, act, int(_SETTLING * steps)).reward)
        carried = play(sampler, act, int((1 - _FRESH) * steps) - taken)
        taken += len(carried.reward)
    sampler.restart()
    fresh = play(sampler, act, steps - taken)
    return estimate(fresh, mixing_time, carried), taken + len(fresh.reward)


def play(sampler: Collector, act: Behaviour, steps: int) -> Steps:
    return sampler.collect(act, steps, NEVER)


def estimate(fresh: Steps, mixing_time: float = np.inf, carried: Steps | None = None) -> Estimate:
    """From rollouts that began within `fresh`, and any earlier ones that were `carried` on.

    The intervals come from leaving out each block of steps in turn.
    """
    oldest = int(fresh.age.max()) + 1
    warm = oldest // 2 + oldest % 2 * (oldest > 1)
    if carried is not None and carried.absorbed.any():
        carried = None
    if not fresh.absorbed.any():
        warm = int(min(warm, max(32, 5 * mixing_time)))
    # [blocks, T] for each age: steps, rewards, time and terminations.
    columns = np.ones(len(fresh.age)), fresh.reward, fresh.duration, fresh.absorbed
    blocks = min(_BLOCKS, len(fresh.age))
    tables = np.stack([_by_block(fresh.age, column, blocks, oldest) for column in columns])
    # [blocks, 2] the rewards and the time in the first and second halves of the long run.
    halves = _halves(fresh, warm, blocks)
    if carried is not None:
        halves = _halves(carried, warm, blocks) + halves * (oldest >= 10 * mixing_time)
    halves = halves if halves[1].any() else _halves(fresh, 0, blocks)
    stretch = np.diff(
        np.flatnonzero(np.append(True, ~fresh.follows & ~fresh.absorbed & ~fresh.cut))
    ).max(initial=0)
    lasts = fresh.cut.any() or (fresh.age[~fresh.follows & ~fresh.absorbed] >= stretch // 2).any()
    endless = lasts and tables[3, :, warm:].sum() < _LATE_ENDINGS

    def without(block: int) -> Floats:
        kept = np.arange(blocks) != block
        return _values(tables[:, kept].sum(1), halves[:, kept].sum(1), warm, endless)

    (gain, bias, drift), jackknife = without(-1), np.array([without(b) for b in range(blocks)])
    margins = stdtrit(max(blocks - 1, 1), 0.975) * np.sqrt((blocks - 1) * jackknife.var(0))
    unsettled = max(abs(drift) - margins[2], 0.0)  # warm-up that is not over moves the gain too
    drifting = abs(drift) > 2 * margins[2] + 1e-3 * abs(gain) + 1e-12
    return Estimate(
        float(gain),
        float(bias),
        float(margins[0] + unsettled),
        float(margins[1] + warm * unsettled),
        bool(drifting),
    )


def _values(table: Floats, halves: Floats, warm: int, endless: bool) -> Floats:
    """The gain, the bias, and the drift in the gain. Survival is Kaplan and Meier's estimate."""
    steps, rewards, time, endings = table
    alive = np.append(1.0, np.cumprod(1 - endings / np.maximum(steps, 1)))
    if not endless:  # what is left ends at the late rate, and earns the late rewards till then
        since = warm if endings[warm:].any() else 0
        rest = rewards[since:].sum() / max(endings[since:].sum(), 1)
        return np.array(
            [0.0, alive[:-1] @ (rewards / np.maximum(steps, 1)) + alive[-1] * rest, 0.0]
        )
    rate = halves[0].sum() / max(halves[1].sum(), 1e-300)
    drift = np.diff(halves[0] / halves[1])[0] if halves[1].all() else 0.0
    # Tapering the sum averages over a period, if the chain has one.
    taper = np.interp(np.arange(len(steps)), [warm - 1, min(2 * warm, len(steps))], [1, 0])
    excess = (alive[:-1] * rewards - alive[-1] * rate * time) / np.maximum(steps, 1)
    return np.array([alive[-1] * rate, taper @ excess, alive[-1] * drift])


def _halves(steps: Steps, warm: int, blocks: int) -> Floats:
    """[2, blocks, 2]."""
    late = steps.take(steps.age >= warm)
    second = late.age > np.median(late.age) if len(late.age) else late.age
    return np.stack(
        [_by_block(second, column, blocks, 2) for column in (late.reward, late.duration)]
    )


def _by_block(key: Integers | Flags, values: Floats | Flags, blocks: int, size: int) -> Floats:
    block = np.arange(len(key)) * blocks // max(len(key), 1)
    return (
        np.bincount(block * size + key, values, blocks * size).astype(float).reshape(blocks, size)
    )
