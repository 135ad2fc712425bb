"""Standard diagnostics of simulation output, for M rollouts of n steps each, as [M, n].

R-hat and the effective sample size follow Gelman and others, Bayesian Data Analysis, chapter 11.
"""

import numpy as np
from numpy import fft

from nbwpg_torch.mdp.model import Floats

SIGNIFICANT = 3.5  # standard errors; it is strict, since a measurement makes dozens of tests


def split_r_hat(series: Floats) -> float:
    """Near 1 if the halves of all the rollouts agree, and larger if they do not."""
    halves = _halves(series)
    within, whole = _variances(halves)
    return float(np.sqrt(whole / within)) if within else np.inf if whole else 1.0


def effective_sample_size(series: Floats) -> float:
    """How many independent draws would give as good a mean, by Geyer's initial sequence."""
    halves = _halves(series)
    (within, whole), length = _variances(halves), halves.shape[1]
    if not whole:
        return float(halves.size)
    size = 1 << (2 * length - 1).bit_length()  # the padding keeps lags from wrapping round
    power = abs(fft.rfft(halves - halves.mean(1, keepdims=True), size)) ** 2
    covariance = fft.irfft(power.mean(0), size)[:length] / length
    correlation = np.append(1.0, 1 - (within - covariance[1:]) / whole)
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(1)
    pairs = np.minimum.accumulate(pairs).clip(0)
    return float(halves.size / max(2 * pairs.sum() - 1, 1 / np.log10(max(halves.size, 10))))


def correlation_time(series: Floats) -> float:
    """The steps that are worth one independent draw, within a rollout."""
    centred = series - series.mean(1, keepdims=True)
    return _halves(series).size / effective_sample_size(centred)


def warm_up(series: Floats, time: float) -> int:
    """The age from which the mean over the rollouts is at its late level, to within its noise.

    Windows that double in length are tested in turn. `time` is the correlation time.
    """
    count, length = series.shape
    late, last = series[:, length // 2 :], 0
    for power in range(length.bit_length() - 1):
        window = series[:, 2**power - 1 : 2 ** (power + 1) - 1]
        draws = count * max(window.shape[1] / max(time, 1), 1), late.size / max(time, 1)
        error = late.std() * np.sqrt(1 / draws[0] + 1 / draws[1])
        if abs(window.mean() - late.mean()) > SIGNIFICANT * error + 1e-9 * abs(series).mean():
            last = 2 ** (power + 1) - 1
    return last


def _halves(series: Floats) -> Floats:
    half = series.shape[1] // 2
    return np.vstack([series[:, :half], series[:, -half:]])


def _variances(halves: Floats) -> tuple[float, float]:
    """The variance within the halves, and an estimate of the whole that adds that between them."""
    length, within = halves.shape[1], halves.var(1, ddof=1).mean()
    rounding = 1e-24 * np.square(halves).mean()
    whole = within * (length - 1) / length + halves.mean(1).var(ddof=1)
    return float(within * (within > rounding)), float(whole * (whole > rounding))
