"""The barrier beta * log(g - g* + zeta), with the critic's uncertainty as its slack."""

import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Evaluation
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
