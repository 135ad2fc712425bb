"""Which actions count as tied in gain, so that the bias may choose among them.

Not knowing is no tie. Bias is reward in excess of the gain, so a policy with less gain tends to
have more of it, and leaving an open question to the bias is worse than tossing a coin.
"""

import math

import numpy as np
import torch
from torch import Tensor

from nbwpg_torch import tuning
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.critics.table.critic import TableEvaluation
from nbwpg_torch.actor_critic.critics.table.values import Fit
from nbwpg_torch.actor_critic.gradients import post_mixing_term, pre_mixing_term
from nbwpg_torch.mdp.model import Floats, Integers

_MOST_EXACT = 16  # states whose cost is worked out exactly, at one solve each


def tolerance(at: Evaluation, asked: float | None) -> Tensor:
    """[B] the most estimated gain that a run may give up for bias."""
    return tuning.TIE_TOLERANCE * at.spread if asked is None else torch.full_like(at.spread, asked)


def tied(at: TableEvaluation, bias: Tensor, most: Tensor) -> Tensor:
    """[B, S, A] the ties that cost at most `most` [B] of gain. `bias` is the bias's term."""
    gap, error = at.gap(at.q_b), at.gap_error
    if not (at.indistinct & (gap > 0)).any():
        return at.indistinct
    weight = _exposure(at, bias)
    # A tie must explain the gap, and the noise be small enough to show that little is at stake.
    at_stake = weight * (gap + tuning.TIE_CAUTION * error)
    close = _likely_ties(at) & (at_stake <= most[:, None, None])
    close = (close | (gap == 0)) & at.choices.available

    # Small gaps add up. The states that buy the most bias for their gain are served first.
    offer, wanted = bias.masked_fill(~close, -torch.inf).max(-1, keepdim=True)
    benefit = offer[..., 0] - bias.masked_fill(~close | (gap > 0), -torch.inf).amax(-1)
    widest = gap.gather(-1, wanted)
    cost, doubt = ((weight * part).gather(-1, wanted)[..., 0] for part in (gap, error))
    order = (cost / benefit).nan_to_num(0.0).argsort(stable=True)

    def running_total(values: Tensor) -> Tensor:
        return values.scatter(-1, order, values.gather(-1, order).cumsum(-1))

    spent, noise = running_total(cost), (weight * error * close).amax(-1).norm(dim=-1, keepdim=True)
    served = spent + running_total(doubt**2).sqrt() <= most[:, None]
    served &= spent <= tuning.POOLED_SIGNIFICANCE * noise
    one_by_one = close & (gap <= widest * served[..., None])
    return one_by_one | _tied_together(at, bias, most, one_by_one)


def _tied_together(at: TableEvaluation, bias: Tensor, most: Tensor, served: Tensor) -> Tensor:
    """[B, S, A] the open questions, if the policy that leaves them all to the bias shows a tie.

    Where the best bias lies in other states than the best estimate of the gain, a gap adds up the
    noise along the whole way there. No state alone can then show a tie, but two more fits can.
    """
    gap = at.gap(at.q_b)
    offer, wanted = bias.masked_fill(~at.indistinct, -torch.inf).max(-1, keepdim=True)
    prize = (offer[..., 0] - bias.masked_fill(~served, -torch.inf).amax(-1)).sum(-1)
    if (tempting := prize > at.ordinary).any():
        tempting &= wins_a_tie(at, wanted[..., 0], gap.argmin(-1), most)
    return at.indistinct & (gap <= gap.gather(-1, wanted)) & tempting[:, None, None]


def wins_a_tie(at: TableEvaluation, actions: Tensor, others: Tensor, most: Tensor) -> Tensor:
    """[B] whether taking `actions` [B, S] ties `others` in gain, and has a far better bias."""
    ours, theirs, error = _paired(at, actions.numpy(), others.numpy())
    loss, sample = theirs.gain - ours.gain, at.fit.sample
    is_tie = loss <= np.minimum(
        tuning.POOLED_SIGNIFICANCE * error, most.numpy() * sample.tick - error
    )
    # A real loss of gain raises the bias too, but only by what is lost while the chain mixes.
    bought = tuning.TIE_PAYBACK * (1 + abs(ours.deviation).sum(-1)) * (loss.clip(0) + error)
    return torch.from_numpy(is_tie & (ours.bias - theirs.bias > bought))


def is_ahead(at: TableEvaluation, actions: Integers, others: Integers, if_other: bool) -> bool:
    """Whether one run's `actions` [S] clearly beat `others`, in gain or else in bias.

    With `if_other`, it is enough that they differ in either.
    """
    ours, theirs, error = _paired(at, actions[None], others[None])
    gain, bias = ours.gain - theirs.gain, ours.bias - theirs.bias
    rounding = 1e-9 * (abs(theirs.gain) + abs(theirs.bias))
    if if_other:
        return bool(abs(gain) + abs(bias) > rounding)
    clear = tuning.CLEAR_LEAD * error + rounding
    by_bias = bias > tuning.CLEAR_LEAD * at.bias_error.numpy() + rounding
    return bool(gain > clear or (by_bias and gain >= -2 * clear))


def _paired(at: TableEvaluation, actions: Integers, others: Integers) -> tuple[Fit, Fit, Floats]:
    """The fits of always taking each [B, S], and [B] the error of their difference in gain."""
    ours, theirs = (Fit.taking(at.fit.sample, each) for each in (actions, others))
    moved = ours.stationary[..., None] * ours.policy - theirs.stationary[..., None] * theirs.policy
    return ours, theirs, np.linalg.norm(moved * at.errors.backup, axis=(1, 2))


def _exposure(at: TableEvaluation, bias: Tensor) -> Tensor:
    """[B, S, A] the gain that a unit of each gap costs: exactly where a tie is most tempting."""
    best = (at.gap(at.q_b) == 0) & at.choices.available
    offer, usual = (
        bias.masked_fill(~among, -torch.inf).amax(-1) for among in (at.indistinct, best)
    )
    lure, states = (offer - usual).sort(descending=True, stable=True)
    tempting = lure[:, :_MOST_EXACT] > 0
    weight = at.fit.stationary[:, :-1, None].repeat(bias.shape[-1], -1)
    if count := int(tempting.sum(-1).max()):
        run, rank = tempting.numpy().nonzero()
        exact = at.fit.exposure(states[:, :count].numpy())
        weight[run, states.numpy()[run, rank]] = exact[run, rank]
    return torch.from_numpy(weight / at.fit.sample.tick[:, None, None])


def _likely_ties(at: Evaluation) -> Tensor:
    """[B, S, A] the gaps that a tie explains better than a small real gap does.

    Where many actions fall short by a little, as order sizes do, one more that seems close is
    probably of their kind. The gaps that are plain to see show how densely real ones lie. A tie's
    own density rises as its error falls, so with enough data only the test of significance is left.
    """
    gap, error = at.gap(at.q_b), at.gap_error.clamp_min(1e-300)
    # A real gap x stands for a density of 1 / x between itself and zero.
    crowding = (at.stationary[..., None] / gap).where(~at.indistinct & (gap > 0), 0.0).sum((1, 2))
    crowding /= at.stationary.sum(-1).clamp_min(1e-300)
    if_tied = (-0.5 * (gap / error) ** 2).exp() / (math.sqrt(2 * math.pi) * error)
    return at.indistinct & (tuning.TIE_PRIOR * if_tied >= crowding[:, None, None])


def gain_given_up(at: Evaluation) -> Tensor:
    """[B] the estimated gain that the policy gives up, by actions that bring more bias.

    It is 0 where actions are sampled, since no tie is followed there.
    """
    gap, bias = at.gap(at.q_b), pre_mixing_term(at) + post_mixing_term(at)
    best = (gap == 0) & at.choices.available
    for_bias = bias > bias.masked_fill(~best, -torch.inf).amax(-1, keepdim=True)
    return (at.stationary[..., None] * at.mass * gap * for_bias).sum((1, 2))


def gain_at_risk(at: Evaluation) -> Tensor:
    """[B] the most gain that the policy could be losing: its gaps in q_b, and their noise.

    They are weighted by its own mu, so this holds only to first order in a change of policy.
    """
    gap, noise = at.gap(at.q_b), tuning.SIGNIFICANCE * at.gap_error
    behind, doubt = ((at.mass * part).sum(-1) for part in (gap, noise))
    overtaking = ((noise - gap) * at.indistinct).amax(-1)
    return (at.stationary * (behind + doubt.maximum(overtaking))).sum(-1)
