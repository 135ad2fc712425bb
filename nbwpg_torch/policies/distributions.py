"""What a policy's outputs mean: a softmax for each of `axes`, or with no axes a Gaussian.

A Gaussian's outputs are its means and then its log standard deviations.
"""

from collections.abc import Callable, Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch.mdp.model import Flags, Floats
from nbwpg_torch.policies import clipping

Axes = tuple[int, ...]  # the number of logits in each softmax
Bounded = tuple[bool, ...]  # which of a Gaussian's axes are clipped; one entry stands for all
_UNAVAILABLE = -1e30  # exp gives exactly 0, and unlike -inf it survives multiplication by 0


def log_softmax(logits: Tensor, available: Tensor) -> Tensor:
    return logits.masked_fill(~available, _UNAVAILABLE).log_softmax(-1)


def log_prob(outputs: Tensor, available: Tensor, actions: Tensor, axes: Axes) -> Tensor:
    """[..., N, 1] of `actions` [N, axes]. A Gaussian's leaves out its constant."""
    if not axes:
        mean, log_std = outputs.chunk(2, dim=-1)
        return (-0.5 * ((actions - mean) / log_std.exp()) ** 2 - log_std).sum(-1, keepdim=True)
    each = []
    for part, chosen in zip(_parts(axes), actions.split(1, -1), strict=True):
        every = log_softmax(outputs[..., part], available[..., part])
        each.append(every.gather(-1, chosen.expand(*every.shape[:-1], 1)))
    return sum(each[1:], each[0])


def score(
    outputs: Tensor, available: Tensor, actions: Tensor, axes: Axes, bounded: Bounded
) -> Tensor:
    """[N, O] the gradient in the outputs of the log chance of what the environment gets."""
    if not axes:
        mean, log_std = outputs.chunk(2, dim=-1)
        return clipping.score(mean, log_std.exp(), actions.to(mean), torch.tensor(bounded))
    chances = torch.cat(_chances(outputs, available, axes), dim=-1)
    chosen = actions + torch.tensor([part.start for part in _parts(axes)])
    return (-chances).scatter_add_(-1, chosen, torch.ones_like(chosen, dtype=chances.dtype))


def fisher(
    outputs: Tensor, available: Tensor, axes: Axes, bounded: Bounded
) -> Callable[[Tensor], Tensor]:
    """The product with the Fisher matrix of the outputs themselves, over every action."""
    if not axes:
        mean, log_std = outputs.chunk(2, dim=-1)
        diagonal = clipping.information(mean, log_std.exp(), torch.tensor(bounded))
        return lambda change: diagonal * change
    chances = _chances(outputs, available, axes)

    def times(change: Tensor) -> Tensor:
        pairs = zip(chances, change.split(list(axes), -1), strict=True)
        return torch.cat([p * (u - (p * u).sum(-1, keepdim=True)) for p, u in pairs], dim=-1)

    return times


def doubt(outputs: Tensor, available: Tensor, axes: Axes) -> Tensor:
    """[N] the trace of that matrix, for softmaxes."""
    chances = torch.cat(_chances(outputs, available, axes), dim=-1)
    return (chances * (1 - chances)).sum(-1)


def draw(
    outputs: Floats, available: Flags, axes: Axes, random: np.random.Generator
) -> tuple[Any, Floats]:
    """Actions [L, axes] and their log pi [L]."""
    if not axes:
        size = outputs.shape[-1] // 2
        mean, log_std = outputs[:, :size], outputs[:, size:]
        noise = random.standard_normal(mean.shape)
        return mean + np.exp(log_std) * noise, (-0.5 * noise**2 - log_std).sum(-1)
    logits, rows = np.where(available, outputs, -np.inf), np.arange(len(outputs))
    actions, log_probs = np.empty((len(rows), len(axes)), np.int64), np.zeros(len(rows))
    for axis, part in enumerate(_parts(axes)):
        shifted = logits[:, part] - logits[:, part].max(-1, keepdims=True)
        cumulative = np.exp(shifted).cumsum(-1, float)
        total = cumulative[:, -1:]
        actions[:, axis] = (cumulative > total * random.random(total.shape)).argmax(-1)
        log_probs += shifted[rows, actions[:, axis]] - np.log(total[:, 0])
    return actions, log_probs


def likeliest(outputs: Floats, available: Flags, axes: Axes) -> Any:
    """[L, axes]."""
    if not axes:
        return outputs[:, : outputs.shape[-1] // 2]
    logits = np.where(available, outputs, -np.inf)
    return np.stack([logits[:, part].argmax(-1) for part in _parts(axes)], axis=-1)


def _chances(outputs: Tensor, available: Tensor, axes: Axes) -> list[Tensor]:
    logits = outputs.masked_fill(~available, _UNAVAILABLE)
    return [logits[..., part].softmax(-1) for part in _parts(axes)]


def _parts(axes: Axes) -> Iterator[slice]:
    return (slice(*ends) for ends in pairwise(accumulate(axes, initial=0)))
