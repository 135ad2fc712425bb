"""What a policy's outputs mean: softmaxes for choices, a Gaussian for amounts, or both.

The outputs are the logits, then the means, then the log standard deviations. An action is a row
with the index of each choice, and then the draw of each amount.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.compiled import compiled
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.policies import clipping

Axes = tuple[int, ...]  # the number of logits in each softmax
_UNAVAILABLE = -1e30  # exp gives exactly 0, and unlike -inf it survives multiplication by 0


def log_softmax(logits: Tensor, available: Tensor) -> Tensor:
    return logits.masked_fill(~available, _UNAVAILABLE).log_softmax(-1)


class Distribution(ABC):
    """The rest of the learner uses this, and need not know whether actions are finite or real."""

    axes: Axes = ()
    amounts = 0  # the number of real-valued axes
    parts = 1  # of an action, each of which has a log pi of its own

    @abstractmethod
    def log_prob(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        """[..., N, parts] log pi of `actions`. A Gaussian's leaves out its constant."""

    @abstractmethod
    def score(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        """[N, O] the gradient, in the outputs, of the log chance of what the environment gets."""

    @abstractmethod
    def fisher(self, outputs: Tensor, available: Tensor) -> Callable[[Tensor], Tensor]:
        """The product with the Fisher matrix of the outputs themselves, over every action."""

    @abstractmethod
    def draw(
        self, outputs: Floats, available: Flags, random: np.random.Generator
    ) -> tuple[Any, Floats]:
        """Actions [L, ...] and their log pi [L]."""

    @abstractmethod
    def likeliest(self, outputs: Floats, available: Flags) -> Any:
        """[L, ...] the most likely actions."""

    def doubt(self, outputs: Tensor, available: Tensor) -> Tensor:
        """[N] the trace of the Fisher matrix, where there are only choices. It vanishes if sure."""
        raise NotImplementedError

    def by_output(self, weights: Tensor) -> Tensor:
        """From `weights` [N, parts] to ones that broadcast against the outputs."""
        return weights

    def each_part(self, available: Any, actions: Any) -> tuple["Distribution", Any, Any]:
        """The distribution of one part, with the masks and the actions of all N * parts."""
        return self, available, actions


def distribution_of(spaces: Spaces) -> Distribution:
    axes, bounded = spaces.actions.axes, tuple(spaces.actions.amounts.bounded.tolist())
    if (rows := spaces.rows) > 1 and len(axes) + len(bounded) >= rows:
        axes, bounded = axes[: len(axes) // rows], bounded[: len(bounded) // rows]
        return EachRow(Categorical(axes) if axes else Normal(bounded), rows)
    if axes and bounded:
        return Mixed(Categorical(axes), Normal(bounded))
    return Categorical(axes) if axes else Normal(bounded)


class Categorical(Distribution):
    """One softmax for each axis."""

    def __init__(self, axes: Axes) -> None:
        self.axes = axes
        self._ends = np.cumsum((0, *axes))
        self._parts = [slice(*ends) for ends in pairwise(self._ends.tolist())]

    def log_prob(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        each = []
        for part, chosen in zip(self._parts, actions.split(1, -1), strict=True):
            every = log_softmax(outputs[..., part], available[..., part])
            each.append(every.gather(-1, chosen.expand(*every.shape[:-1], 1)))
        return sum(each[1:], each[0])

    def score(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        chances = torch.cat(self._chances(outputs, available), dim=-1)
        chosen = actions + torch.tensor([part.start for part in self._parts])
        return (-chances).scatter_add_(-1, chosen, torch.ones_like(chosen, dtype=chances.dtype))

    def fisher(self, outputs: Tensor, available: Tensor) -> Callable[[Tensor], Tensor]:
        chances = self._chances(outputs, available)

        def times(change: Tensor) -> Tensor:
            pairs = zip(chances, change.split(list(self.axes), -1), strict=True)
            return torch.cat([p * (u - (p * u).sum(-1, keepdim=True)) for p, u in pairs], dim=-1)

        return times

    def doubt(self, outputs: Tensor, available: Tensor) -> Tensor:
        chances = torch.cat(self._chances(outputs, available), dim=-1)
        return (chances * (1 - chances)).sum(-1)

    def draw(
        self, outputs: Floats, available: Flags, random: np.random.Generator
    ) -> tuple[Any, Floats]:
        return _draw(outputs, available, self._ends, random.random((len(self.axes), len(outputs))))

    def likeliest(self, outputs: Floats, available: Flags) -> Any:
        logits = np.where(available, outputs, -np.inf)
        return np.stack([logits[:, part].argmax(-1) for part in self._parts], axis=-1)

    def _chances(self, outputs: Tensor, available: Tensor) -> list[Tensor]:
        logits = outputs.masked_fill(~available, _UNAVAILABLE)
        return [logits[..., part].softmax(-1) for part in self._parts]


@compiled
def _draw(logits: Any, available: Any, ends: Any, uniform: Any) -> tuple[Any, Any]:
    actions, log_probs = np.empty((len(logits), len(ends) - 1), np.int64), np.zeros(len(logits))
    cumulative = np.empty(ends[-1])
    for row in range(len(logits)):
        for axis in range(len(ends) - 1):
            first, end, most, total = ends[axis], ends[axis + 1], -np.inf, 0.0
            for k in range(first, end):
                most = max(most, logits[row, k]) if available[row, k] else most
            for k in range(first, end):
                if available[row, k] and logits[row, k] > most - 40:
                    total += np.exp(np.float32(logits[row, k] - most))
                cumulative[k] = total
            chosen = first
            while chosen < end - 1 and cumulative[chosen] <= total * uniform[axis, row]:
                chosen += 1
            actions[row, axis] = chosen - first
            log_probs[row] += logits[row, chosen] - most - np.log(total)
    return actions, log_probs


class Normal(Distribution):
    """A Gaussian with independent axes. `bounded` tells on which of them draws are clipped."""

    def __init__(self, bounded: tuple[bool, ...]) -> None:
        self.amounts, self._bounded = len(bounded), torch.tensor(bounded)

    def log_prob(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        mean, log_std = outputs.chunk(2, dim=-1)
        return (-0.5 * ((actions - mean) / log_std.exp()) ** 2 - log_std).sum(-1, keepdim=True)

    def score(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        mean, log_std = outputs.chunk(2, dim=-1)
        return clipping.score(mean, log_std.exp(), actions.to(mean), self._bounded)

    def fisher(self, outputs: Tensor, available: Tensor) -> Callable[[Tensor], Tensor]:
        mean, log_std = outputs.chunk(2, dim=-1)
        diagonal = clipping.information(mean, log_std.exp(), self._bounded)
        return lambda change: diagonal * change

    def draw(
        self, outputs: Floats, available: Flags, random: np.random.Generator
    ) -> tuple[Any, Floats]:
        mean, log_std = outputs[:, : self.amounts], outputs[:, self.amounts :]
        noise = random.standard_normal(mean.shape)
        return mean + np.exp(log_std) * noise, (-0.5 * noise**2 - log_std).sum(-1)

    def likeliest(self, outputs: Floats, available: Flags) -> Any:
        return outputs[:, : self.amounts]


class Mixed(Distribution):
    """Choices and amounts, drawn independently. An action's row holds floats throughout."""

    def __init__(self, choices: Categorical, amounts: Normal) -> None:
        self._choices, self._amounts = choices, amounts
        self.axes, self.amounts, self._logits = choices.axes, amounts.amounts, sum(choices.axes)

    def log_prob(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        (finite, real), (chosen, drawn) = self._split(outputs, available), self._parts(actions)
        return self._choices.log_prob(*finite, chosen) + self._amounts.log_prob(*real, drawn)

    def score(self, outputs: Tensor, available: Tensor, actions: Tensor) -> Tensor:
        (finite, real), (chosen, drawn) = self._split(outputs, available), self._parts(actions)
        scores = self._choices.score(*finite, chosen), self._amounts.score(*real, drawn)
        return torch.cat(scores, dim=-1)

    def fisher(self, outputs: Tensor, available: Tensor) -> Callable[[Tensor], Tensor]:
        (finite, real), cut = self._split(outputs, available), self._logits
        first, second = self._choices.fisher(*finite), self._amounts.fisher(*real)
        return lambda change: torch.cat([first(change[:, :cut]), second(change[:, cut:])], dim=-1)

    def draw(
        self, outputs: Floats, available: Flags, random: np.random.Generator
    ) -> tuple[Any, Floats]:
        finite, real = self._split(outputs, available)
        chosen, first = self._choices.draw(*finite, random)
        drawn, second = self._amounts.draw(*real, random)
        return np.hstack([chosen, drawn]), first + second

    def likeliest(self, outputs: Floats, available: Flags) -> Any:
        finite, real = self._split(outputs, available)
        return np.hstack([self._choices.likeliest(*finite), self._amounts.likeliest(*real)])

    def _split(self, outputs: Any, available: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The outputs and the mask of the choices, and those of the amounts."""
        cut = self._logits
        return (outputs[..., :cut], available[..., :cut]), (outputs[..., cut:], available)

    def _parts(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        return actions[:, : len(self.axes)].long(), actions[:, len(self.axes) :]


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
        each = self._row.score(self._split(outputs), self._apart(available), self._apart(actions))
        return self._joined(each)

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

    def by_output(self, weights: Tensor) -> Tensor:
        width = sum(self._row.axes) + self._row.amounts
        return weights.repeat_interleave(width, -1).repeat(1, self._halves)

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
