"""Whether a policy has stopped improving although the critic shows clearly better actions."""

import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Evaluation

_FAR = 0.05  # of what a middling action would lose
_HEADWAY = 0.7  # a shortfall that has fallen to this share of itself is still closing
_LAST_SHARE, _FEWEST_ITERATIONS = 0.2, 5


def watched_from(iterations: int) -> int:
    """The iteration after which a run must make headway. It is negative if the run is too short."""
    return iterations - max(int(_LAST_SHARE * iterations), _FEWEST_ITERATIONS)


def shortfall(at: Evaluation, with_bias: bool) -> Tensor:
    """[B] what the likeliest actions clearly lose, as a share of what middling ones would.

    It is the share in the long run or, `with_bias`, that on the way there if it is larger. Where
    actions are sampled, none is clearly better, so it is 0.
    """
    if at.choices.sampled:
        return torch.zeros_like(at.gain)
    gap = at.gap(at.q_b)
    lost = (gap * ~at.indistinct).gather(-1, at.likeliest)[..., 0]
    # The median gives no say to an action that is forbidden by a penalty.
    middling = gap.where(at.choices.available, torch.nan).nanquantile(0.5, -1).maximum(lost)
    weights = torch.stack([at.stationary, with_bias * at.deviation.clamp_min(0)])
    return ((weights * lost).sum(-1) / (weights * middling).nansum(-1)).nan_to_num(0.0).amax(0)


def stalled(before: Tensor, now: Tensor) -> Tensor:
    """[B] from the shortfalls at `watched_from` and at the end."""
    return (before.minimum(now) > _FAR) & (now > _HEADWAY * before)
