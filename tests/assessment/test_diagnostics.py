"""The diagnostics, against ArviZ and against closed forms."""

import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from nbwpg_torch.assessment.estimators import diagnostics
from nbwpg_torch.assessment.estimators.estimate import Estimate
from nbwpg_torch.assessment.estimators.trace import with_each_left_out


def autoregressive(memory, shape=(8, 4_000)):
    return lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=shape))


@pytest.mark.parametrize("disagreement", [0, 1])
@pytest.mark.parametrize("memory", [-0.3, 0, 0.9, 0.995])
def test_they_agree_with_arviz(memory, disagreement):
    series = autoregressive(memory, (4, 1_001)) + disagreement * np.arange(4)[:, None]
    assert diagnostics.split_r_hat(series) == pytest.approx(arviz.rhat(series, method="split"))
    expected = arviz.ess(series, method="mean")
    assert diagnostics.effective_sample_size(series) == pytest.approx(expected, rel=0.03)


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
