"""What a step would earn with the critic held fixed: its natural direction, and its best length."""

from typing import NamedTuple

import torch
from torch import Tensor

from nbwpg_torch.actor_critic.critics import compatible
from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.actor_critic.step.advantages import Advantages
from nbwpg_torch.actor_critic.step.damping import freedom

_OVERSHOOT = 2.0  # how far a sampled step may exceed the radius, which is only a quadratic guess
_TINY = 1e-300


class Objective(NamedTuple):
    term: Tensor  # [B, N, K] G of it is the gradient to climb
    weighting: Tensor  # [B, N] the size of the state weightings in it
    guard: Tensor  # [B, N, K] the part of it that is m grad_g
    beta: Tensor  # [B] the barrier's weight, m times the slack
    aversion: Tensor  # [B, N, K] see Advantages


class Found(NamedTuple):
    length: Tensor  # [B] 0 if no step is any good
    fidelity: Tensor  # [B] the share of the promised improvement that the policy delivers


class Surrogate:
    """Each state's term is divided by its own scale, which frees the step of the reward's unit."""

    def __init__(
        self, objective: Objective, scores: Scores, at: Evaluation, rule: Advantages
    ) -> None:
        self._scores, self._at, self._rule = scores, at, rule
        self._guard, self._beta = objective.guard, objective.beta.clamp_min(_TINY)
        self._scale, self._share = rule.scale(objective.term, objective.weighting)
        advantage = self._unit(objective.term)
        self._pull = rule.pull(objective.term, advantage)
        entropy = -rule.temperature * (at.log_probs + objective.aversion)
        self._target = at.centre(advantage + entropy)
        self._mass = (at.mass + self._pull).clamp_min(_TINY)
        self._weighting = (self._share * self._mass).flatten(1)
        self._bonus = rule.spread * scores.spreading(self._weighting) if rule.spread else None

    def natural_direction(self, damping: Tensor) -> Tensor:
        """[B, P], under `damping` [B] or the rule's own, if that is more."""
        at, rule, scores = self._at, self._rule, self._scores
        terms = [at.mass * self._target + self._pull]
        if exact := not at.choices.sampled:  # a sampled grad_g is too noisy to square
            terms.append(at.mass * at.centre(self._unit(self._guard)))
        targets = (torch.stack(terms, -1) / self._mass[..., None]).flatten(1, 2)
        # Conjugate gradients stop early, and would spend every iteration on the freest parameters.
        free = freedom(scores.actor) if exact and scores.dense else None
        damping = damping.clamp_min(rule.damping)
        weights = compatible.fit(
            scores,
            self._weighting,
            targets,
            damping,
            rule.iterations,
            freedom=free,
            bonus=self._bonus,
        )
        if not exact:
            return weights[..., 0]
        return with_rank_one(scores, self._weighting * targets[..., 1], weights, self._beta)

    def search(self, theta: Tensor, direction: Tensor) -> Found:
        """The best of a few lengths inside the trust region."""
        scores, rule = self._scores, self._rule
        weighting = self._weighting / self._weighting.sum(-1, keepdim=True).clamp_min(_TINY)
        longest = (2 * rule.radius / scores.curvature(weighting, direction[..., None])).sqrt()
        longest, found = longest.clamp_max(rule.longest), torch.zeros_like(longest)
        if rule.furthest < torch.inf:
            change = scores.times(direction[..., None]).abs().amax((1, 2))
            longest = longest.minimum(rule.furthest / change.clamp_min(_TINY))
        if scores.actor.is_tabular:
            # A longer step would overshoot where the entropy bonus holds log pi. Each state moves
            # on its own, so in those too rare for the search to notice, the swings would grow.
            longest = longest.clamp_max(1 / rule.temperature)
        for fractions in rule.fractions:
            lengths = longest.new_tensor(fractions)[:, None] * longest
            candidates = theta + lengths[..., None] * direction
            values = self.value(scores.actor.log_probs(candidates, scores.choices))
            if self._bonus is not None:  # to first order
                values += lengths * (self._weighting.sum() * direction @ self._bonus[0])[0]
            value, best = values.nan_to_num(-torch.inf).max(0)
            found = lengths.gather(0, best[None])[0].where((value > 0) & (found == 0), found)
            if found.all():
                break
        return Found(found, self._fidelity(direction, lengths, value))

    def _fidelity(self, direction: Tensor, lengths: Tensor, value: Tensor) -> Tensor:
        """[B] `value` over the best that `lengths` would bring if the logits were linear."""
        at, scores = self._at, self._scores
        if at.choices.sampled or scores.actor.is_linear:
            return torch.ones_like(value)
        change = scores.times(direction[..., None]).view_as(at.log_probs)
        linear = at.choices.log_likelihood(at.log_probs + lengths[..., None, None] * change)
        promised = self.value(linear).nan_to_num(-torch.inf).amax(0)
        return (value / promised).where(promised > 0, 1.0)

    def value(self, log_probs: Tensor) -> Tensor:
        """[..., B] the improvement at `log_probs` [..., B, N, K], or -inf beyond the barrier."""
        at, rule = self._at, self._rule
        mass = (log_probs + at.log_correction).exp()
        shift, moved = mass - at.mass, log_probs - at.log_probs
        gained = shift * self._target + (self._pull - rule.temperature * mass) * moved
        feasible = (shift * self._guard).sum((-2, -1)) > -self._beta  # m * change > -m * slack
        if at.choices.sampled:
            divergence = (self._share * (shift - at.mass * moved)).sum((-2, -1))
            feasible &= divergence <= _OVERSHOOT * rule.radius * self._weighting.sum(-1)
        return (self._share * gained).sum((-2, -1)).where(feasible, -torch.inf)

    def _unit(self, term: Tensor) -> Tensor:
        return (term / self._scale.clamp_min(_TINY)).clamp(-self._rule.largest, self._rule.largest)


def with_rank_one(scores: Scores, guard: Tensor, weights: Tensor, beta: Tensor) -> Tensor:
    """Add (m^2 / beta) grad_g grad_g^T to the preconditioner, by Sherman and Morrison's formula.

    `weights` [B, P, 2] are F^-1 times the whole gradient and times m grad_g, which is G(`guard`).
    """
    whole, gain = (guard[..., None] * scores.times(weights)).sum(1).T
    return weights[..., 0] - (whole / (beta + gain))[:, None] * weights[..., 1]
