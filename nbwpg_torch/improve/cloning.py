"""Starting from a rule, by fitting the policy to the rule's actions.

After the first round the clone itself plays, and the rule labels the states that it reaches. So it
learns to recover from its own mistakes (DAgger; Ross, Gordon and Bagnell 2011).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics.network.features import adam
from nbwpg_torch.envs.collection.collector import Collector
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Flags, Floats, Integers
from nbwpg_torch.policies.distributions.parts import distribution_of
from nbwpg_torch.policies.labelling import Examples, labelled
from nbwpg_torch.policies.network import NetworkPolicy
from nbwpg_torch.policies.networks.actor import Actor, Choices, Parameters, flat_parameters
from nbwpg_torch.policies.networks.modules import Gaussian
from nbwpg_torch.policies.networks.rows import EndToEnd
from nbwpg_torch.policies.policy import Policy

_ROUNDS = 3
_SMOOTHING = 0.1  # the chance that the clone leaves to other choices, so that it still explores
_SPREAD, _LEAST_SPREAD = 0.3, 0.03  # its noise on amounts: of the rule's own spread, and at least
_EPOCHS, _UPDATES, _RATE = 40, (300, 5000), 1e-2
_MINIBATCH, _ROWS_AT_ONCE = 256, 1024
_MOST_ENTRIES = 10_000_000  # in the examples of one round


def cloned(
    start: Parameters, collector: Collector, rule: Policy, steps: int, seed: int, has_weights: bool
) -> Iterator[tuple[Tensor, int]]:
    """After each round, the parameters [1, P] of the clone and the steps that the round took.

    If `start` `has_weights` from the rule's own network, the first round keeps what they compute.
    """
    actor, theta, random, rounds = start.actor, start.theta, np.random.default_rng(seed), []
    spaces = collector.envs.spaces
    width = spaces.action_count + (1 if spaces.is_finite else spaces.observation_size)
    each = min(steps // _ROUNDS, _MOST_ENTRIES // width)
    for later in range(_ROUNDS * (each >= collector.copies)):
        player = NetworkPolicy(Parameters(actor, theta), spaces, draws=True) if later else None
        rounds.append(labelled(collector, player, rule, each))
        examples = Examples(*map(np.concatenate, zip(*rounds, strict=True)))
        if not spaces.is_finite:
            theta = actor.restandardise(theta, examples.observation, bool(later or has_weights))
        theta = _fitted(actor, theta[0], spaces, examples, random)[None]
        yield theta, len(rounds[-1].label)


def taking(parameters: Parameters, spaces: Spaces, choices: Choices, actions: Integers) -> Tensor:
    """[1, P] the policy, changed to prefer `actions` in the states of a table."""
    if parameters.actor.is_tabular:  # the two actions trade their logits
        logits = choices.log_likelihood(parameters.logits)[0]
        logits, order = (
            parameters.logits[0].clone(),
            torch.stack([logits.argmax(-1), torch.from_numpy(actions)], -1),
        )
        return logits.scatter(-1, order, logits.gather(-1, order.flip(-1))).view(1, -1)
    seen = np.arange(len(actions)) if choices.observations is None else choices.observations.numpy()
    examples = Examples(seen, choices.available[0].numpy(), None, actions[:, None])
    return _fitted(
        parameters.actor, parameters.theta[0], spaces, examples, np.random.default_rng(0)
    )[None]


def _fitted(
    actor: Actor, theta: Tensor, spaces: Spaces, examples: Examples, random: np.random.Generator
) -> Tensor:
    """[P] by cross-entropy on the choices, and by a robust regression on the amounts."""
    actions, (seen, available, _, label) = spaces.actions, examples
    if actor.is_tabular:
        counts = np.zeros((spaces.observation_size, actions.size))
        np.add.at(counts, seen, _targets(spaces, available, label))
        return torch.from_numpy(
            np.log(counts / counts.sum(1, keepdims=True).clip(1) + 1e-3)
        ).ravel()
    size = int(np.clip(_ROWS_AT_ONCE // spaces.rows, 1, _MINIBATCH))
    updates = int(np.clip(_EPOCHS * len(label) // _MINIBATCH, *_UPDATES))
    weights, moments = theta.numpy().copy(), np.zeros((2, len(theta)))
    targets = torch.from_numpy(_targets(spaces, available, label)).float()
    for update in range(updates):
        rows = random.integers(len(label), size=size)
        inputs = spaces.vectors(seen[rows]) if spaces.is_finite else seen[rows]
        at = actor.linearised(torch.from_numpy(weights))(torch.from_numpy(inputs))
        slope = _slope(spaces, at.outputs, available[rows], targets[rows], label[rows])
        rate = _RATE * min(update / 50, 1 - update / updates)
        adam(weights, at.pull(slope / size).numpy(), *moments, update + 1, rate)
    actor.assign(theta := torch.from_numpy(weights))
    for part in actor.module.modules():
        if isinstance(part, Gaussian | EndToEnd) and part.log_std is not None:
            spread = _SPREAD * label[:, len(actions.axes) :].reshape(-1, len(part.log_std)).std(0)
            part.log_std.data.copy_(torch.from_numpy(np.log(spread.clip(_LEAST_SPREAD))))
            return flat_parameters(actor.module)
    return theta


def _targets(spaces: Spaces, available: Flags, label: Floats) -> Floats:
    """[N, logits] the chances to aim for. Choices often have an order, so near ones get more."""
    count, parts, first = len(label), [], 0
    part, available, label = distribution_of(spaces).each_part(available, label)
    axes = part.axes
    for size, chosen in zip(axes, label.T, strict=False):
        distance = abs(np.arange(size) - chosen[:, None])
        others = available[:, first : first + size] * (distance > 0) / distance.clip(1) ** 2
        others *= _SMOOTHING / len(axes) / others.sum(1, keepdims=True).clip(1e-300)
        parts.append(others + (distance == 0) * (1 - others.sum(1, keepdims=True)))
        first += size
    return np.hstack(parts).reshape(count, -1) if parts else np.zeros((count, 0))


def _slope(
    spaces: Spaces, outputs: Tensor, available: Flags, targets: Tensor, label: Any
) -> Tensor:
    """[N, O] the gradient of the loss in the outputs."""
    actions, slope, first = spaces.actions, torch.zeros_like(outputs), spaces.actions.logits
    if first:
        taken = torch.from_numpy(available), torch.from_numpy(label)
        slope[:, :first] = distribution_of(spaces).cross_entropy_slope(outputs, *taken, targets)
    if actions.amounts.size:
        wanted = torch.from_numpy(label[:, len(actions.axes) :])
        error = outputs[:, first : actions.size] - wanted
        # Draws are clipped, so a mean beyond a bound is as good as one on it.
        beyond = (
            torch.from_numpy(actions.amounts.bounded) & (wanted.abs() >= 1) & (error * wanted > 0)
        )
        slope[:, first : actions.size] = (error / _LEAST_SPREAD).clamp(-1, 1) * ~beyond
    return slope
