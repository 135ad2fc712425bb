"""Choosing the policy that a run returns, where its last one may not be the best.

It may have lost what it started with, or miss a limit once its likeliest actions are played. A
table can value any policy on the steps that it has. Otherwise the candidates are played in trials.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from torch import Tensor

from nbwpg_torch.assessment.difference import lead
from nbwpg_torch.assessment.limits import Limit
from nbwpg_torch.assessment.measure import Measurement
from nbwpg_torch.critics.critic import Critic
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.actor import Actor, Policies, SampledChoices
from nbwpg_torch.stateful import Stateful
from nbwpg_torch.training.prices import CAUTION, Prices

# From a policy, a share of the trials' steps and a number that fixes the luck, to its measurement.
Trial = Callable[[Policies, float, int], Measurement]
_CLEAR_LEAD = 1.0  # standard errors by which a trained policy must beat its start
_LENGTHS = 2.0 ** np.arange(-5, 6, 0.25)  # of the moves tried, in steps of the optimiser
_PROBE, _FARTHEST = 0.1, 0.5  # shares of the decisions that a move changes
_PROBE_SHARE, _ROUNDS = 0.05, 5
_CURVATURE = 0.3  # the error of a straight line, as a share of the change that it predicts
_ROWS = 4096


class Kept(Stateful):
    """A policy that is set aside, with the scaling of its inputs."""

    saved = ("theta", "buffers", "is_start")

    def __init__(self) -> None:
        self.theta: Tensor | None = None
        self.buffers: list[Tensor] = []
        self.is_start = False

    def keep(self, policies: Policies, is_start: bool = False) -> None:
        self.theta, self.is_start = policies.theta, is_start
        self.buffers = [buffer.clone() for buffer in policies.actor.module.buffers()]

    def restore(self, actor: Actor) -> Policies:
        assert self.theta is not None
        for buffer, stored in zip(actor.module.buffers(), self.buffers, strict=True):
            buffer.copy_(stored)
        return Policies(actor, self.theta)

    @contextmanager
    def instead_of(self, policies: Policies) -> Iterator[Policies]:
        (present := Kept()).keep(policies)
        try:
            yield self.restore(policies.actor)
        finally:
            present.restore(policies.actor)


def beats_in_table(
    policies: Policies, kept: Kept, critic: Critic, prices: Prices, allowance: float = 0.0
) -> bool:
    """Whether `policies` miss the limits by less, or else earn at most `allowance` less."""

    def standing(candidate: Policies, bonus: float) -> tuple[float, float]:
        levels = critic.levels(candidate)
        missed = prices.excess(levels, True).clip(0).sum() if prices.limits else 0.0
        return -round(float(missed), 9), levels.values[0] + bonus

    if kept.theta is None:
        return True
    with kept.instead_of(policies) as other:
        theirs = standing(other, 0.0)
    return standing(policies, allowance + 1e-9 * abs(theirs[1])) >= theirs


def beats_in_trials(
    policies: Policies, kept: Kept, trial: Trial, share: float, limits: Sequence[Limit]
) -> bool:
    """Whether `policies` are clearly ahead on the same luck, unless only one keeps the limits."""
    ours = trial(policies, share / 2, -1)
    with kept.instead_of(policies) as other:
        theirs = trial(other, share / 2, -1)
    (mine, noise), (other_excess, other_noise) = _excess(ours, limits), _excess(theirs, limits)
    if (other_excess + CAUTION * other_noise > 0).any():
        return True
    ahead, error = lead(ours, theirs)
    return bool(ahead >= _CLEAR_LEAD * error and (mine <= 2 * CAUTION * noise).all())


def landed(
    policies: Policies,
    tighter: Tensor,
    choices: SampledChoices,
    trial: Trial,
    share: float,
    limits: Sequence[Limit],
) -> Tensor:
    """[1, P] moved along `tighter` until the likeliest actions just keep the limits.

    A measure is a staircase in the move's length, but nearly a line in the share of the decisions
    that it changes. Three trials on the same luck give that line's slope, and the rest its level.
    """
    lengths = np.r_[-_LENGTHS[::-1], 0.0, _LENGTHS]
    moves = [policies.theta + length * tighter for length in lengths]
    changed = np.sign(lengths) * _changed(
        policies, moves, choices[:: 1 + len(choices.actions) // _ROWS]
    )
    here = len(_LENGTHS)
    ends = (int(abs(changed - side * _PROBE).argmin()) for side in (-1, 1))
    low, high = sorted([here, *ends])[::2]
    if changed[low] == changed[high]:
        return policies.theta

    def play(move: int, part: float, luck: int) -> Measurement:
        return trial(Policies(policies.actor, moves[move]), share * part, luck)

    looser, middle, stricter = (play(move, _PROBE_SHARE, 0) for move in (low, here, high))
    slope = _excess(stricter, limits)[0] - _excess(looser, limits)[0]
    slope /= changed[high] - changed[low]
    ahead, error = lead(looser, middle)  # a limit that does not bind leaves nothing to win
    allowed = (changed >= changed[low] * (ahead > error)) & (changed <= _FARTHEST)
    order = np.flatnonzero(allowed)[np.lexsort((abs(lengths[allowed]), changed[allowed]))]
    seen = [(changed[here], *_excess(middle, limits))]

    def best() -> int:
        places, excess, noise = map(np.array, zip(*seen, strict=True))
        shift = (changed[order, None] - places)[..., None] * slope  # [moves, trials, K]
        weight = 1 / (noise**2 + (_CURVATURE * shift) ** 2 + 1e-200)
        predicted = (weight * (excess + shift)).sum(1) / weight.sum(1)
        safe = (predicted + CAUTION * weight.sum(1) ** -0.5 <= 1e-12).all(1)
        return int(order[safe.argmax()]) if safe.any() else here

    for luck in range(1, _ROUNDS + 1):
        move = best()
        found = play(move, (1 - 3 * _PROBE_SHARE) / _ROUNDS, luck)
        seen.append((changed[move], *_excess(found, limits)))
    return moves[best()]


def _excess(found: Measurement, limits: Sequence[Limit]) -> tuple[Floats, Floats]:
    """[K] how far each limit is missed, and the standard errors."""
    estimates = [found.measures[limit.name].estimate for limit in limits]
    excess = [limit.excess(each.value) for limit, each in zip(limits, estimates, strict=True)]
    return np.array(excess), np.array([each.error for each in estimates])


def _changed(policies: Policies, moves: list[Tensor], choices: SampledChoices) -> Floats:
    """[moves] the share of decisions that differ. An amount does so by four of its deviations."""
    seen, distribution = choices.observations.numpy(), choices.distribution
    outputs = [policies.actor.acting(theta[0])(seen) for theta in (policies.theta, *moves)]
    actions = np.array([distribution.likeliest(x, choices.available[0].numpy()) for x in outputs])
    unit = np.ones(actions.shape[1:])
    if amounts := distribution.amounts:
        unit[:, -amounts:] = 4 * np.exp(outputs[0][:, -amounts:])
    return (abs(actions[1:] - actions[0]) / unit).clip(max=1).mean((1, 2))
