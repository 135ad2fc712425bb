"""The barrier beta * log(g - g* + zeta), with the critic's uncertainty as its slack."""

from typing import Any

import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.stateful import Stateful


class Barrier(Stateful):
    saved = ("active", "reference")

    def __init__(self, runs: int) -> None:
        self.active = torch.zeros(runs, dtype=torch.bool)  # whether the gain phase is over
        self.reference = torch.full((runs,), -torch.inf, dtype=torch.float64)  # g*

    def update(
        self, at: Evaluation, gain_on_offer: Tensor, bias_on_offer: Tensor, progress: float
    ) -> tuple[Tensor, Tensor]:
        """[B] the multiplier m = beta / slack, and the slack g - g* + zeta."""
        noise = tuning.SIGNIFICANCE * at.gain_error
        # Sampled actions cannot show that no gain is left, and the gain phase would waste the steps
        # before mixing, in which a policy may fall into a poor class of states.
        done = (gain_on_offer <= noise) | at.choices.sampled
        converged = done & (progress >= tuning.GAIN_PHASE[0])
        self.active = self.active | converged | (progress >= tuning.GAIN_PHASE[1])
        # g* is the best gain that the run has proved, so it follows any gain found later.
        proved = torch.maximum(self.reference, at.gain - noise)
        self.reference = torch.where(self.active, proved, self.reference)
        zeta = (noise + gain_on_offer).clamp_min(1e-100)
        # Past the barrier, a sliver of slack leaves a large multiplier that restores the gain.
        slack = (at.gain - proved + zeta).maximum(tuning.LEAST_SLACK * zeta)
        steps_to_mix = 1 + at.mixing_time
        beta = tuning.STIFFNESS * (bias_on_offer + steps_to_mix * zeta)
        return (beta / slack).clamp_max(1e12), slack


def balanced_multiplier(at: Any) -> float:
    """The m at which q_1 / m is a fixed part of the size of q_b, where actions are sampled.

    One sample cannot show a tie, so the slack above is wide, and its m leaves q_1 no say. This one
    is no longer safe, so whoever asks for it must measure the gain afterwards.
    """
    weight = at.mass / at.gap_error
    q_1, q_b = ((weight * at.centre(q)).abs().sum((1, 2)) for q in (at.q_1, at.q_b))
    # Where all actions tie, shared seeds leave next to nothing of q_b, and m must not follow it up.
    q_b = q_b * max(tuning.LEAST_Q_B / at.fit.unit_share, 1.0)
    return float((tuning.BALANCE * q_1 / q_b.clamp_min(1e-300)).clamp(1e-9, 1e12))


def first_multiplier(at: Any) -> float:
    """Where all actions tie, or events hide the noise, the ratio may put m far too low."""
    is_quiet = at.fit.unit_share < tuning.LEAST_Q_B / 2 or at.regime is Regime.EVENTS
    return max(balanced_multiplier(at), is_quiet * tuning.QUIET_M / float(at.stationary.sum()))


def warm_up(at: Evaluation) -> Tensor:
    """[B] the part of m that only makes up for H[s0], which is negative after mixing."""
    return -(at.deviation * (at.stationary > 0)).sum(-1) / at.stationary.sum(-1).clamp_min(1e-300)
