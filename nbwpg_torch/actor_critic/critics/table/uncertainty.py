"""Standard errors of the table critic, by the delta method.

Each pair's mean backup r + v_b(s') has a sampling error of its own. The errors of the gain, the
bias and the gaps between actions are linear in those.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.table.values import Fit
from nbwpg_torch.mdp.model import Floats

_PERTURBATIONS = 32
_SELECTION = 0.4  # the mean of max(0, z) for a standard normal z
_WIDEST = 3.0  # times its own size, that selection can make the bias's error
_PROBES = 8  # choosing where to sample needs less precision than testing a gap


class Errors(NamedTuple):
    unseen: Floats  # [B, S, A] the size of an outcome not yet seen
    backup: Floats  # [B, S, A]
    gap: Floats  # [B, S, A] of max q_b - q_b
    gain: Floats  # [B]
    bias: Floats  # [B]
    td: Floats  # [B] the root mean square of the TD errors themselves


def standard_errors(fit: Fit) -> Errors:
    sample, visits = fit.sample, np.maximum(fit.sample.visits, 1)
    # Each variance allows for one outcome not yet seen, so that few samples never look certain.
    own = tuning.SURPRISE * abs(fit.excess) * sample.tried
    unseen = np.maximum(fit.unit[..., None], own)
    excess, variance = sample.excess(fit.gain)
    noise = sample.mean(variance) + unseen**2 / visits
    backup = excess + fit.v_b.flat[sample.successor]
    spread = sample.variance(backup)
    backup_error = np.sqrt((spread + noise) / visits)
    gain_variance = ((fit.stationary[..., None] * fit.policy * backup_error) ** 2).sum((1, 2))

    # A transition moves the bias as an action does: by H q_b + mu q_1.
    source = sample.pair // sample.shape[-1]
    effect = fit.deviation.flat[source] * backup
    effect += fit.stationary.flat[source] * fit.v_1.flat[sample.successor]
    noise -= 0.75 * unseen**2 / visits  # a sum over many pairs will not meet a surprise in each
    effect_variance = (sample.variance(effect) + fit.deviation[..., None] ** 2 * noise) / visits
    start_variance = (sample.start * (fit.v_b - fit.bias[:, None]) ** 2).sum(-1) / sample.rollouts
    # Choosing among close actions by their own errors moves the estimates, always the same way.
    gap_error = _gap_error(fit, backup_error) * sample.tried
    width = (fit.q_b.max(-1, keepdims=True) - fit.q_b) / (2 * gap_error + 1e-100)
    rivalry = (np.exp(-0.5 * width.clip(0, 40) ** 2) * gap_error).max(-1)
    chosen = (2 * fit.policy.max(-1) - 1).clip(0) ** 2  # a policy that still mixes has not chosen
    selection = _SELECTION * (fit.stationary * chosen * rivalry).sum(-1)
    gain_error = np.sqrt(gain_variance + selection**2)
    widening = gain_error.clip(1e-150) / np.sqrt(gain_variance).clip(gain_error / _WIDEST).clip(
        1e-150
    )
    return Errors(
        unseen=unseen,
        backup=backup_error,
        gap=gap_error,
        gain=gain_error,
        bias=widening * np.sqrt((fit.policy**2 * effect_variance).sum((1, 2)) + start_variance),
        td=np.sqrt((sample.visits * spread).sum((1, 2)) / sample.visits.sum((1, 2))),
    )


def _gap_error(fit: Fit, backup_error: Floats) -> Floats:
    """Perturb every backup by its standard error, and see how far the gaps move."""
    shock = backup_error[..., None] * _perturbations(
        *fit.sample.shape[1:], _PERTURBATIONS
    )  # [B, S, A, K]
    moved = shock + fit.sample.next_value(fit.values((fit.policy[:, :, None] @ shock)[:, :, 0]))
    run, state = np.indices(fit.sample.shape[:2], sparse=True)
    moved -= moved[run, state, fit.q_b.argmax(-1)][:, :, None]
    return np.sqrt(np.einsum("bsak,bsak->bsa", moved, moved))


def blame(fit: Fit, errors: Errors, weights: Floats) -> Floats:
    """[B, S, A] each backup's share of the gaps' variances, summed with `weights` [B, S, A].

    This is `_gap_error` run backward.
    """
    probes = np.sqrt(weights)[..., None] * _perturbations(*fit.sample.shape[1:], _PROBES)
    run, state = np.indices(fit.sample.shape[:2], sparse=True)
    probes[run, state, fit.q_b.argmax(-1)] -= probes.sum(2)
    probes += fit.policy[..., None] * fit.visits(fit.sample.arrivals(probes))[:, :, None]
    return np.einsum("bsak,bsak->bsa", probes, probes) * errors.backup**2


@lru_cache(maxsize=2)
def _perturbations(states: int, actions: int, most: int) -> Floats:
    """[S, A, K] whose covariance is the identity: exactly in small problems, else on average."""
    pairs = states * actions
    if pairs <= most:
        return np.eye(pairs).reshape(states, actions, pairs)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (states, actions, most))
    return signs / np.sqrt(most)
