"""Moving a network's last policy until its likeliest actions just keep the limits.

Several moves of the parameters are played briefly on one seed, which shows well how they differ.
Longer trials on fresh seeds show their common level. A limit's quantity is a staircase in the
parameters, so the moves worth playing are found by their `tightness`, in which it is about a line.
"""

from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.actor_critic.loop import ActorCritic
from nbwpg_torch.actor_critic.prices import CAUTION
from nbwpg_torch.actor_critic.scores import scores_at
from nbwpg_torch.envs.limits import Limit
from nbwpg_torch.evaluation.measurement import Measurement, lead
from nbwpg_torch.improve.choosing import Trial, excess_of
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.actor import CHUNK, Parameters, SampledChoices

_DEAR = 20.0  # at this many times their prices, the limits alone set a step's direction
_LENGTHS = 2.0 ** np.arange(-5, 6, 0.25)  # of the moves, in steps of the optimiser
_PROBE, _FARTHEST = 0.1, 0.5  # shares of the decisions that a move changes
_DETOURS = 300
_SCREENED = (1, 2, 3, 3)  # the new moves before each long trial but the first
_ROUNDS = 1 + len(_SCREENED)
_NEAR = 0.25  # of a long trial's standard error
_BRIEF = 0.03  # the share of the steps for each move's trial on the common seed


class Move(NamedTuple):
    theta: Tensor
    tightness: Floats  # [N] how much more a step toward the limits favours each state's new action
    regret: float  # how much less likely the policy finds the new actions, in log pi
    changed: float  # the share of the decisions. An amount changes by four of its deviations.


def within_limits(learner: ActorCritic, trial: Trial, steps: float) -> Tensor:
    """[1, P] new parameters for the learner's policy, from trials of that many steps in all."""
    parameters, limits = learner.parameters, learner.prices.limits
    tighter, choices = _step_toward_limits(learner)
    moves = _Moves(
        parameters, tighter, choices[:: 1 + len(choices.actions) * choices.rows // CHUNK]
    )
    own = moves.along(0.0)
    lines = [[moves.along(side * length) for length in _LENGTHS] for side in (-1, 1)]
    ends = [int(np.argmin([abs(move.changed - _PROBE) for move in line])) for line in lines]
    loose, tight = (line[end] for line, end in zip(lines, ends, strict=True))
    if (span := tight.tightness.mean() - loose.tightness.mean()) <= 0:
        return parameters.theta
    trials = _Trials(parameters, trial, steps, limits)
    for move in (own, loose, tight):
        trials.screen(move)
    trials.play(0)

    slope = (trials.offsets[2] - trials.offsets[1]) / span
    options = [*lines[0], *lines[1], *moves.detours(_LENGTHS[ends].max())]
    options = sorted((x for x in options if x.changed <= _FARTHEST), key=lambda move: move.regret)
    for count in _SCREENED:  # more of them as the level becomes better known
        for _ in range(count):
            if option := _promising(options, trials, slope):
                trials.screen(option)
        trials.play(trials.best())
    return trials.moves[trials.best()].theta


def _step_toward_limits(learner: ActorCritic) -> tuple[Tensor, SampledChoices]:
    """[1, P] the step that it would take if only the limits mattered, and the states behind it."""
    learner.critic.charge(_DEAR * learner.prices.charges)
    at = learner.evaluate()
    learner.critic.charge(learner.prices.charges)
    assert isinstance(at.choices, SampledChoices)
    scores, plan = scores_at(learner.actor, learner.theta, at.choices), learner.plan
    step = deepcopy(learner.optimiser).step(learner.theta, scores, at, plan.iterations - 1, plan)
    return step.theta - learner.theta, at.choices


class _Trials:
    """The first move is the policy itself. Arrays have one column for each limit."""

    def __init__(self, parameters: Parameters, trial: Trial, steps: float, limits: Sequence[Limit]):
        self._actor, self._trial, self._steps, self._limits = parameters.actor, trial, steps, limits
        self.moves: list[Move] = []
        self._brief: list[Measurement] = []
        self._long: list[tuple[int, Measurement]] = []

    def screen(self, move: Move) -> None:
        self.moves.append(move)
        self._brief.append(
            self._trial(Parameters(self._actor, move.theta), _BRIEF * self._steps, 0)
        )

    def play(self, move: int) -> None:
        steps = (1 - (3 + sum(_SCREENED)) * _BRIEF) * self._steps / _ROUNDS
        parameters = Parameters(self._actor, self.moves[move].theta)
        self._long.append((move, self._trial(parameters, steps, 1 + len(self._long))))

    @property
    def offsets(self) -> Floats:
        """[moves, K] how much further each is beyond the limits than the policy is."""
        excess = np.array([excess_of(found, self._limits)[0] for found in self._brief])
        return excess - excess[0]

    @property
    def noise(self) -> Floats:
        """[K] the standard error of one long trial."""
        return np.sqrt(
            np.mean([excess_of(x, self._limits)[1] ** 2 for _, x in self._long], 0) + 1e-200
        )

    def excess(self, move: int) -> tuple[Floats, Floats]:
        """[K] that of a screened move, from all the long trials, and its standard error."""
        offsets, figures, errors = self.offsets, [], []
        for other, found in self._long:
            figures.append(excess_of(found, self._limits)[0] + offsets[move] - offsets[other])
            errors.append(
                [lead(self._brief[move], self._brief[other], x.name)[1] for x in self._limits]
            )
        weight = 1 / (self.noise**2 + len(errors) * np.square(errors))  # offsets share their error
        return np.average(figures, 0, weight), weight.sum(0) ** -0.5

    def best(self) -> int:
        """Of the moves that seem safe, the one that most clearly earns most. Else the safest."""

        def standing(move: int) -> tuple[float, float]:
            (excess, error) = self.excess(move)
            (ahead, doubt) = lead(self._brief[move], self._brief[0])
            return -float(((excess + CAUTION * error) / self.noise).clip(0).sum()), ahead - doubt

        return max(range(len(self.moves)), key=standing)


def _promising(options: list[Move], trials: _Trials, slope: Floats) -> Move | None:
    """The first new option that should lie just inside the limits, by the nearest one played."""
    played = np.array([move.tightness for move in trials.moves])
    levels, target = trials.excess(0)[0] + trials.offsets, -(CAUTION + 0.5) / _ROUNDS**0.5
    misses = []
    for option in options:
        apart = option.tightness - played
        nearest = int((distance := abs(apart).mean(1)).argmin())
        excess = (levels[nearest] + slope * apart[nearest].mean()) / trials.noise
        misses.append(max(abs(excess.max() - target), _NEAR) if distance[nearest] else np.inf)
    return options[int(np.argmin(misses))] if np.isfinite(misses).any() else None


class _Moves:
    def __init__(self, parameters: Parameters, tighter: Tensor, choices: SampledChoices) -> None:
        self._parameters, self._tighter, self._choices = parameters, tighter, choices
        self._before, self._after = (self._outputs(parameters.theta + x * tighter) for x in (0, 1))
        self._own = self._likeliest(self._before)

    def along(self, length: float) -> Move:
        return self._move(self._parameters.theta + length * self._tighter)

    def detours(self, reach: float) -> list[Move]:
        """Moves off the line, for where one common state would make too large a stair on it."""
        theta, random, moves = self._parameters.theta, np.random.default_rng(0), []
        for length in reach * random.uniform(
            -1.5, 1.5, _DETOURS * bool(self._choices.distribution.axes)
        ):
            aside = self._tighter * torch.from_numpy(random.standard_normal(theta.shape))
            sizes = [
                float((x - self._before).std()) for x in (self._after, self._outputs(theta + aside))
            ]
            aside *= reach * random.random() * sizes[0] / max(sizes[1], 1e-300)
            moves.append(self._move(theta + length * self._tighter + aside))
        return moves

    def _move(self, theta: Tensor) -> Move:
        distribution, actions = self._choices.distribution, self._likeliest(self._outputs(theta))
        new, old = (
            [
                distribution.log_prob(x, self._choices.available[0], each).sum(-1)
                for x in (self._before, self._after)
            ]
            for each in (actions, self._own)
        )
        unit = torch.ones(actions.shape)
        if amounts := distribution.amounts:
            unit[:, -amounts:] = 4 * self._before[:, -amounts:].exp()
        return Move(
            theta,
            (new[1] - new[0] - old[1] + old[0]).double().numpy(),
            float((old[0] - new[0]).mean()),
            float(((actions - self._own).abs() / unit).clamp_max(1).mean()),
        )

    def _outputs(self, theta: Tensor) -> Tensor:
        return torch.from_numpy(
            self._parameters.actor.acting(theta[0])(self._choices.observations.numpy())
        )

    def _likeliest(self, outputs: Tensor) -> Tensor:
        choices = self._choices
        return torch.from_numpy(
            choices.distribution.likeliest(outputs.numpy(), choices.available[0].numpy())
        )
