"""The diagnostics, against ArviZ and against closed forms."""

import numpy as np
import pytest
from scipy.signal import lfilter

from nbwpg_torch.evaluation.estimators import diagnostics
from nbwpg_torch.evaluation.estimators.estimate import Estimate
from nbwpg_torch.evaluation.estimators.trace import with_each_left_out


def autoregressive(memory, shape=(8, 4_000)):
    return lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape))


# From ArviZ 0.23.4: rhat(series, method="split") and ess(series, method="mean").
@pytest.mark.parametrize(
    ("memory", "disagreement", "r_hat", "size"),
    [
        (-0.3, 0, 0.999775663, 7407.17),
        (-0.3, 1, 1.532809761, 7.14311),
        (0, 0, 1.000426292, 3926.44),
        (0, 1, 1.582750798, 6.84565),
        (0.9, 0, 1.026565843, 184.824),
        (0.9, 1, 1.214227827, 14.8516),
        (0.995, 0, 1.389963445, 8.62336),
        (0.995, 1, 1.451845370, 7.87527),
    ],
)
def test_they_agree_with_arviz(memory, disagreement, r_hat, size):
    series = autoregressive(memory, (4, 1_001)) + disagreement * np.arange(4)[:, None]
    assert diagnostics.split_r_hat(series) == pytest.approx(r_hat)
    assert diagnostics.effective_sample_size(series) == pytest.approx(size, rel=0.03)


def test_the_correlation_time_is_that_of_the_process():
    assert diagnostics.correlation_time(autoregressive(0.9)) == pytest.approx(1.9 / 0.1, rel=0.15)


def test_the_warm_up_covers_a_transient_and_is_zero_without_one():
    noise = autoregressive(0)
    assert diagnostics.warm_up(noise, 1) == 0
    assert 100 <= diagnostics.warm_up(noise + (np.arange(4_000) < 100), 1) < 200


def test_the_jackknife_of_a_mean_is_student_s_interval():
    sample = np.random.default_rng(0).normal(size=10)
    means = with_each_left_out(sample) / with_each_left_out(np.ones(10))
    margin = 2.262157 * sample.std(ddof=1) / np.sqrt(10)
    assert Estimate(means).interval() == pytest.approx(sample.mean() + np.array([-margin, margin]))


def test_a_rare_cost_that_never_came_may_have_a_mean_count_of_nearly_four():
    assert Estimate(np.zeros(9), jumps=(1.0, 0.0)).interval() == pytest.approx([-3.8416, 0])
