"""The three terms behind the gradients of gain and bias, and the G and F that sum them.

    grad g = G(mu, q_b)        grad b = G(H[s0], q_b) + G(mu, q_1), before and after mixing

A term is a state weighting times an advantage, [B, N, K]. `gradient` sums one against the scores.
"""

from torch import Tensor

from nbwpg_torch.actor_critic.critics.critic import Evaluation
from nbwpg_torch.actor_critic.scores import Scores


def gain_term(at: Evaluation) -> Tensor:
    return at.stationary[..., None] * at.centre(at.q_b)


def pre_mixing_term(at: Evaluation) -> Tensor:
    return at.deviation[..., None] * at.centre(at.q_b)


def post_mixing_term(at: Evaluation) -> Tensor:
    """By the q_1 identity, which needs no gradient of q_b."""
    return at.stationary[..., None] * at.centre(at.q_1)


def gradient(scores: Scores, mass: Tensor, term: Tensor) -> Tensor:
    """[B, P] G, where `mass` [B, N, K] is the chance of each action.

    Several terms [B, N, K, R] give [B, P, R].
    """
    if term.ndim > mass.ndim:
        return scores.gradient((mass[..., None] * term).flatten(1, 2))
    return scores.gradient((mass * term).flatten(1)[..., None])[..., 0]


def fisher(scores: Scores, mass: Tensor, weighting: Tensor) -> Tensor:
    """[B, P, P] F(d), for a state weighting d [B, N]."""
    return scores.fisher((weighting[..., None] * mass).flatten(1))
