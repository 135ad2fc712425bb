"""Estimates from fresh rollouts, against exact values."""

from contextlib import closing

import numpy as np
import pytest
from gymnasium.spaces import Discrete
from support import Scripted, problem

from nbwpg_torch import MDP
from nbwpg_torch.assessment.estimate import assess, play
from nbwpg_torch.envs.task import Source, open_task
from nbwpg_torch.exact.evaluation import evaluate
from nbwpg_torch.rollouts.collector import Collector


def assessed(env, seed, steps, mixing_time, warm_up=0):
    """Of always taking action 0."""

    def act(seen, *_):
        return np.zeros((len(seen), 1), int), np.zeros(len(seen))

    task = open_task(Source(), env)
    with closing(Collector(task.open(16), seed)) as sampler:
        if warm_up:
            play(sampler, act, warm_up)
        found, taken = assess(sampler, act, steps, mixing_time)
    assert taken <= steps
    return found


def test_intervals_allow_for_warm_up_and_autocorrelation():
    """A queue that starts empty. Treated as independent, its steps would give a tenth the width."""
    moves = [
        (n, 0, min(max(n + d, 0), 30), p, -n) for n in range(31) for d, p in ((1, 0.4), (-1, 0.6))
    ]
    mdp = MDP.from_outcomes(moves)
    exact = evaluate(mdp, np.ones((1, 31, 1)))
    found = np.array([assessed(mdp, seed, 8_000, 50, warm_up=1_600) for seed in range(40)])
    gain, bias, gain_margin, bias_margin, _ = found.T
    assert np.mean(abs(gain - exact.gain) <= gain_margin) >= 0.85
    assert np.mean(abs(bias - exact.bias) <= bias_margin) >= 0.85
    assert np.median(gain_margin) < 3 * gain.std()


def test_a_periodic_chain_s_bias_is_averaged_over_its_period():
    found = assessed(problem("printer-mail"), 0, 16_000, 5)
    assert found.gain == pytest.approx(1, abs=0.01)
    assert found.bias == pytest.approx(-2, abs=0.3)  # the partial sums run from -4 to 0


def test_where_every_episode_ends_the_gain_is_zero_and_the_bias_is_the_return():
    found = assessed(lambda: Scripted(lambda t, *_: (0, 2.0, t == 7), Discrete(1)), 0, 2_000, 5)
    assert (found.gain, found.bias) == pytest.approx((0, 14))


def test_a_queue_that_grows_for_ever_is_seen_to_drift():
    assert assessed(lambda: Scripted(lambda t, *_: (0, -t, False)), 0, 4_000, 5).drifting
