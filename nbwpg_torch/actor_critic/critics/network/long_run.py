"""Which of a window's steps stand for the long run, and what it costs to leave that by ending."""

from nbwpg_torch import tuning
from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.mdp.model import Floats


def ending_cost(steps: Steps, progress: float) -> float:
    """An episode's total reward is g / rho, where rho is the rate of endings on the chain that
    restarts. Its gradient is that of g - (g / rho) rho, so each ending costs g / rho.

    As endings become rare that grows without bound, and one of them would decide the step. The
    bound starts low, or a policy would learn to stand still before it has learned to move.
    """
    life = len(steps.reward) / max(steps.absorbed.sum(), 1)
    first, last = tuning.LIVES[0], max(tuning.LIVES[1], steps.age.max() + 1)
    pay = steps.reward.mean()
    if pay < 0:  # where some steps do pay, a clumsy policy must not learn to end it all
        pay += (
            tuning.OPTIMISM * max(1 - progress, 0) * (steps.reward.clip(0) * ~steps.absorbed).mean()
        )
    return float(pay * min(life, first * (last / first) ** progress))


def share_lasting(steps: Steps) -> float:
    """Of the rollouts that are over, those that were cut short while the task went on."""
    return float(1 - steps.absorbed.sum() / max((steps.absorbed | steps.cut).sum(), 1))


def after_mixing(steps: Steps, mixing_time: float) -> tuple[Floats, float]:
    """[N] equal weights on the steps that stand for mu, and how many rollouts the rest make."""
    warm = min(
        (steps.age.max() + 1) // 2, max(tuning.WARM_STEPS, tuning.WARM_MIXINGS * mixing_time)
    )
    late = steps.age >= warm
    return late / late.sum(), max((steps.age == 0).sum(), (~late).sum() / max(warm, 1), 1)
