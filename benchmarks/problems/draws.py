"""Random amounts from uniform numbers, so that no action changes how many numbers are drawn."""

import math

import numpy as np
from numba import njit
from scipy import stats

compiled = njit(cache=True, nogil=True, error_model="numpy")


@compiled
def poisson(mean, uniform):
    count, chance = 0, math.exp(-mean)
    while uniform > chance > 0:
        uniform -= chance
        count += 1
        chance *= mean / count
    return count


def poisson_breaks(mean: float) -> np.ndarray:
    """The uniform numbers at which `poisson` changes, short of a negligible tail."""
    return stats.poisson.cdf(np.arange(stats.poisson.isf(1e-9, mean)), mean)


@compiled
def normal(first, second):
    """Box and Muller's transform."""
    return math.sqrt(-2 * math.log(1 - first)) * math.cos(2 * math.pi * second)
