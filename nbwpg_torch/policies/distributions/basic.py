"""What a policy's outputs mean: softmaxes for choices, a Gaussian for amounts, or both.

The outputs are the logits, then the means, then the log standard deviations. An action is a row
with the index of each choice, and then the draw of each amount.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.compiled import compiled
from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.policies.distributions import clipping

Axes = tuple[int, ...]  # the number of logits in each softmax
_UNAVAILABLE = -1e30  # exp gives exactly 0, and unlike -inf it survives multiplication by 0
_MANY_LOGITS = 10_000  # then filling in a mask takes far longer than looking whether there is one


def first_choices(axes: Axes) -> list[int]:
    """Where each axis begins among the logits."""
    return [0, *accumulate(axes[:-1])]


def log_softmax(logits: Tensor, available: Tensor) -> Tensor:
    return _masked(logits, available).log_softmax(-1)


def _masked(logits: Tensor, available: Tensor) -> Tensor:
    if available.numel() > _MANY_LOGITS and available.all():
        return logits.expand(np.broadcast_shapes(logits.shape, available.shape))
    return logits.masked_fill(~available, _UNAVAILABLE)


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

    def weighted_score(
        self, outputs: Tensor, available: Tensor, actions: Tensor, weights: Tensor
    ) -> Tensor:
        """[N, O] the sum of the parts' scores, under `weights` [N, parts]."""
        return self.score(outputs, available, actions) * weights

    def cross_entropy_slope(
        self, outputs: Tensor, available: Tensor, actions: Tensor, targets: Tensor
    ) -> Tensor:
        """[N, logits] for fitting the choices to chances `targets`, which favour `actions`."""
        taken = actions[:, : len(self.axes)].long() + torch.tensor(first_choices(self.axes))
        # A score is its action, one-hot, less the chances.
        score = self.score(outputs, available, actions)[:, : targets.shape[1]]
        return (-score - targets).scatter_add_(1, taken, torch.ones_like(score))

    def spreading(self, outputs: Tensor, available: Tensor) -> Tensor:
        """[N, O] the gradient, in the outputs, of log pi of the likely choices' neighbours.

        Those 1, 2, 4 and more places away count, each in inverse proportion to its distance.
        """
        return torch.zeros_like(outputs)

    def crowding(self) -> Tensor:
        """[parts] among how many like parts each one shares the credit for a step."""
        return torch.full((self.parts,), float(self.parts), dtype=torch.float64)

    def each_part(self, available: Any, actions: Any) -> tuple["Distribution", Any, Any]:
        """The distribution of one part, with the masks and the actions of all N * parts."""
        return self, available, actions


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
        chosen = actions + torch.tensor(first_choices(self.axes))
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

    def spreading(self, outputs: Tensor, available: Tensor) -> Tensor:
        slopes = []
        for part, chances in zip(self._parts, self._chances(outputs, available), strict=True):
            near, size = torch.zeros_like(chances), chances.shape[-1]
            for distance in (2**k for k in range((size - 2).bit_length())):
                near[:, distance:] += chances[:, :-distance] / distance
                near[:, :-distance] += chances[:, distance:] / distance
            near *= available[:, part]
            slopes.append(near - chances * near.sum(-1, keepdim=True))
        return torch.cat(slopes, dim=-1)

    def draw(
        self, outputs: Floats, available: Flags, random: np.random.Generator
    ) -> tuple[Any, Floats]:
        return _draw(outputs, available, self._ends, random.random((len(self.axes), len(outputs))))

    def likeliest(self, outputs: Floats, available: Flags) -> Any:
        logits = np.where(available, outputs, -np.inf)
        return np.stack([logits[:, part].argmax(-1) for part in self._parts], axis=-1)

    def _chances(self, outputs: Tensor, available: Tensor) -> list[Tensor]:
        logits = _masked(outputs, available)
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

    def spreading(self, outputs: Tensor, available: Tensor) -> Tensor:
        finite, real = self._split(outputs, available)
        return torch.cat([self._choices.spreading(*finite), self._amounts.spreading(*real)], dim=-1)

    def _split(self, outputs: Any, available: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """The outputs and the mask of the choices, and those of the amounts."""
        cut = self._logits
        return (outputs[..., :cut], available[..., :cut]), (outputs[..., cut:], available)

    def _parts(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        return actions[:, : len(self.axes)].long(), actions[:, len(self.axes) :]
