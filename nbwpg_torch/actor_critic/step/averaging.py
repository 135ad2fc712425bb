"""The mean of the last policies, where noise moves them about (Polyak and Juditsky 1992)."""

from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.critics.regime import Regime
from nbwpg_torch.stateful import Stateful


class Average(Stateful):
    saved = ("theta", "count")

    def __init__(self) -> None:
        self.theta: Tensor | None = None
        self.count = 0

    def add(self, theta: Tensor, progress: float, at: Evaluation) -> Tensor:
        """The parameters to go on with, which at the end of the run are the mean."""
        noisy = at.regime in (Regime.NOISY, Regime.TRANSIENT, Regime.EVENTS)
        if progress <= 1 - tuning.AVERAGED or not (noisy or self.count):
            self.theta, self.count = None, 0
            return theta
        self.count += 1
        mean = theta if self.theta is None else self.theta.lerp(theta, 1 / self.count)
        self.theta, self.count = (mean, self.count) if progress < 1 else (None, 0)
        return theta if progress < 1 else mean
