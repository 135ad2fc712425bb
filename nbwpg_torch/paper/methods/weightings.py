"""The exact state weightings, each [B, S], behind the paper's bias Fisher matrices."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from nbwpg_torch.paper.methods.dense import DenseValues, advance

_LONGEST_SUM = 1000  # steps; the analytic sum diverges if the chain is periodic


def distributions(chain: DenseValues) -> Iterator[Tensor]:
    """p^0, p^1, ..."""
    current = chain.start
    while True:
        yield current
        current = advance(current, chain.transitions)


def sampling_enabler(chain: DenseValues, stationary: Tensor, absorption_time: int) -> Tensor:
    """p^0 + ... + p^(t_abs - 1) + t_abs mu."""
    return sum(islice(distributions(chain), absorption_time), absorption_time * stationary)


def analytic(chain: DenseValues, stationary: Tensor) -> Tensor:
    """The sum of |p^t - mu| up to each run's mixing time."""
    total = torch.zeros_like(stationary)
    runs = torch.arange(len(total))  # those that have not mixed yet
    current, transitions = chain.start, chain.transitions
    for _ in range(_LONGEST_SUM):
        distance = (current - stationary).abs()
        mixing = (distance > 1e-6 + 1e-5 * current).any(-1)
        if not mixing.all():
            runs, distance, current, stationary, transitions = (
                part[mixing] for part in (runs, distance, current, stationary, transitions)
            )
            if not len(runs):
                break
        total.index_add_(0, runs, distance)
        current = advance(current, transitions)
    return total
