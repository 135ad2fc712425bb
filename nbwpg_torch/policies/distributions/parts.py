"""Actions with many parts: a draw for each row, and a gate that holds them all back at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import expit, log_expit
from torch import Tensor
from torch.nn.functional import logsigmoid

from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.policies.distributions.basic import (
    Axes,
    Categorical,
    Distribution,
    Mixed,
    Normal,
    first_choices,
)

_FORCED = 1e4  # a logit that leaves no doubt


def distribution_of(spaces: Spaces) -> Distribution:
    axes, bounded = spaces.actions.axes, tuple(spaces.actions.amounts.bounded.tolist())
    if spaces.view.gate:
        return Gated(Categorical(spaces.row_axes), spaces.rows)
    if spaces.layout and bounded:
        return EachRow(Normal(bounded[: len(bounded) // spaces.rows]), spaces.rows)
    if axes and bounded:
        return Mixed(Categorical(axes), Normal(bounded))
    return Categorical(axes) if axes else Normal(bounded)


class EachRow(Distribution):
    """One draw for each row. Each counts as a sample, so the trust region is that of one row."""

    def __init__(self, row: Distribution, rows: int) -> None:
        self._row, self.parts = row, rows
        self.axes, self.amounts = row.axes * rows, row.amounts * rows
        self._halves = 2 if row.amounts else 1  # all the means come before all the deviations

    def log_prob(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        each = self._row.log_prob(
            self._split(outputs), self._apart(available), self._apart(actions)
        )
        return each.reshape(*outputs.shape[:-1], self.parts)

    def score(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        return self.weighted_score(outputs, available, actions, outputs.new_ones(1))

    def fisher(self, outputs: Tensor, available: Tensor) -> Callable[[Tensor], Tensor]:
        times = self._row.fisher(self._split(outputs), self._apart(available))
        return lambda change: self._joined(times(self._split(change)))

    def draw(
        self, outputs: Floats, available: Flags, random: np.random.Generator
    ) -> tuple[Any, Floats]:
        actions, log_probs = self._row.draw(self._split(outputs), self._apart(available), random)
        return actions.reshape(len(outputs), -1), log_probs.reshape(len(outputs), -1).sum(1)

    def likeliest(self, outputs: Floats, available: Flags) -> Any:
        each = self._row.likeliest(self._split(outputs), self._apart(available))
        return each.reshape(len(outputs), -1)

    def doubt(self, outputs: Tensor, available: Tensor) -> Tensor:
        each = self._row.doubt(self._split(outputs), self._apart(available))
        return each.view(-1, self.parts).sum(1)

    def spreading(self, outputs: Tensor, available: Tensor) -> Tensor:
        return self._joined(self._row.spreading(self._split(outputs), self._apart(available)))

    def weighted_score(
        self, outputs: Tensor, available: Tensor, actions: Tensor, weights: Tensor
    ) -> Tensor:
        each = self._row.score(self._split(outputs), self._apart(available), self._apart(actions))
        return self._joined(each.mul_(weights.reshape(-1, 1)))

    def row_scores(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        """[N, R, ...] a few zero-mean numbers that say how each row's action differed."""
        return self.summarised(self.score(outputs, available, actions))

    def summarised(self, score: Tensor) -> Tensor:
        """For an amount, whether it was larger. For a choice, that and whether it was the first."""
        each = self._split(score).view(len(score), self.parts, -1)
        if self.amounts:
            return each[..., : self._row.amounts]
        parts = each.split(list(self._row.axes), -1)
        ramps = [x @ torch.linspace(0, 1, x.shape[-1], dtype=x.dtype) for x in parts]
        return torch.stack([x[..., 0] for x in parts] + ramps, -1)

    def each_part(self, available: Any, actions: Any) -> tuple[Distribution, Any, Any]:
        return self._row, self._apart(available), self._apart(actions)

    def _apart(self, values: Any) -> Any:
        """From [..., N, R * K] to [..., N * R, K]."""
        return values.reshape(*values.shape[:-2], values.shape[-2] * self.parts, -1)

    def _split(self, outputs: Any) -> Any:
        """The same for outputs."""
        halves = outputs.reshape(*outputs.shape[:-1], self._halves, self.parts, -1)
        return self._apart(halves.swapaxes(-3, -2).reshape(outputs.shape))

    def _joined(self, outputs: Tensor) -> Tensor:
        halves = outputs.view(-1, self.parts, self._halves, outputs.shape[-1] // self._halves)
        return halves.swapaxes(1, 2).flatten(1)


def gate_of(logits: Any, available: Any, axes: Axes) -> Any:
    """[..., N] the gate's logit, from the rows' `logits` and masks [..., N, R, K].

    No softmax uses the mean of its logits, so any network can spare it. `axes` are one row's.
    """
    may_wait = available[..., first_choices(axes)].all(-1).all(-1)
    return logits.sum(-1).mean(-1) / sum(axes) ** 0.5 + _FORCED * ~may_wait


def after_gate(logits: Tensor, available: Tensor, axes: Axes) -> Tensor:
    """[N, R, K] logits whose largest are the likeliest choices, gate and masks included."""
    later = torch.tensor([choice > 0 for size in axes for choice in range(size)])
    shut = gate_of(logits, available, axes)[:, None, None] <= 0
    return (logits - _FORCED * (shut & later.to(shut.device))).masked_fill(~available, -torch.inf)


class Gated(Distribution):
    """First a gate opens or stays shut. If shut, all axes take their first choice: no order, say.

    Axes that draw apart cannot find what they would save by all waiting, since some would still act
    and pay for the visit. The gate is the last of the parts, and stands alone when all rows wait.
    A policy without rows counts as having one.
    """

    def __init__(self, row: Categorical, rows: int) -> None:
        self._rows, self._row_axes = EachRow(row, rows), row.axes
        self.axes, self.parts = self._rows.axes, rows + 1
        self._firsts = first_choices(self.axes)
        self._slope = 1 / (rows * sum(row.axes) ** 0.5)  # of the gate's logit in each output

    def gate(self, outputs: Any, available: Any) -> Any:
        """[..., N] its logit, for arrays or tensors."""
        by_row = (x.reshape(*x.shape[:-1], self.parts - 1, -1) for x in (outputs, available))
        return gate_of(*by_row, self._row_axes)  # type: ignore[call-arg]

    def log_prob(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        gate, each = self.gate(outputs, available), self._rows.log_prob(outputs, available, actions)
        waiting = logsigmoid(-gate).logaddexp(logsigmoid(gate) + each.sum(-1))
        acts = actions.any(-1)
        return torch.cat(
            [each * acts[:, None], logsigmoid(gate).where(acts, waiting)[..., None]], -1
        )

    def score(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        weights = outputs.new_ones(len(outputs), self.parts)
        return self.weighted_score(outputs, available, actions, weights)

    def weighted_score(
        self, outputs: Tensor, available: Tensor, actions: Tensor, weights: Tensor
    ) -> Tensor:
        gate, waits = self.gate(outputs, available), ~actions.any(-1)
        was_open = torch.ones_like(gate)  # the chance of that, given the action
        if waits.any():
            each = self._rows.log_prob(outputs[waits], available[waits], actions[waits])
            was_open[waits] = (gate[waits] + each.sum(-1)).sigmoid()
        score = self._rows.weighted_score(
            outputs, available, actions, weights[:, :-1] * was_open[:, None]
        )
        return score.add_((self._slope * weights[:, -1] * (was_open - gate.sigmoid()))[:, None])

    def fisher(self, outputs: Tensor, available: Tensor) -> Callable[[Tensor], Tensor]:
        """As if the gate's own draw were seen, which can only add curvature."""
        chance = self.gate(outputs, available).sigmoid()[:, None]
        rows = self._rows.fisher(outputs, available)
        curvature = chance * (1 - chance) * self._slope**2
        return lambda change: rows(change).mul_(chance).add_(curvature * change.sum(-1, True))

    def draw(
        self, outputs: Floats, available: Flags, random: np.random.Generator
    ) -> tuple[Any, Floats]:
        actions, log_probs = self._rows.draw(outputs, available, random)
        gate = self.gate(outputs, available)
        actions *= (random.random(len(gate)) < expit(gate))[:, None]
        log_probs += log_expit(gate)
        if (waits := ~actions.any(1)).any():  # the gate may have been open all the same
            logits, gate = np.where(available[waits], outputs[waits], -np.inf), gate[waits]
            first = logits[:, self._firsts] - np.logaddexp.reduceat(logits, self._firsts, 1)
            log_probs[waits] = np.logaddexp(log_expit(-gate), log_expit(gate) + first.sum(1))
        return actions, log_probs

    def likeliest(self, outputs: Floats, available: Flags) -> Any:
        return (
            self._rows.likeliest(outputs, available) * (self.gate(outputs, available) > 0)[:, None]
        )

    def doubt(self, outputs: Tensor, available: Tensor) -> Tensor:
        chance = self.gate(outputs, available).sigmoid()
        return chance * (self._rows.doubt(outputs, available) + 1 - chance)

    def spreading(self, outputs: Tensor, available: Tensor) -> Tensor:
        chance = self.gate(outputs, available).sigmoid()[:, None]
        return chance * self._rows.spreading(outputs, available)

    def cross_entropy_slope(
        self, outputs: Tensor, available: Tensor, actions: Tensor, targets: Tensor
    ) -> Tensor:
        """The gate is as sure as `targets` are. The rows learn only what to do once it is open."""
        acts, sureness = actions.any(-1, keepdim=True), targets.amax(-1, keepdim=True)
        error = self.gate(outputs, available).sigmoid()[:, None] - sureness.where(
            acts, 1 - sureness
        )
        rows = self._rows.cross_entropy_slope(outputs, available, actions, targets)
        return rows * acts + self._slope * self.parts**0.5 * error

    def row_scores(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        weights = outputs.new_ones(len(outputs), self.parts)
        weights[:, -1] = 0
        return self._rows.summarised(self.weighted_score(outputs, available, actions, weights))

    def crowding(self) -> Tensor:
        return torch.cat([self._rows.crowding(), torch.ones(1, dtype=torch.float64)])

    def each_part(self, available: Any, actions: Any) -> tuple[Distribution, Any, Any]:
        return self._rows.each_part(available, actions)
