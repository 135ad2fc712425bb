"""The gradients of gain and bias, as state weightings applied to action values.

gain:  G(mu, q_b)        bias:  G(H[s0], q_b) + G(mu, q_1), before and after mixing
"""

from torch import Tensor

from nbwpg_torch.critics.critic import Evaluation
from nbwpg_torch.policies.scores import Scores


def gradient(scores: Scores, mass: Tensor, weighting: Tensor, q: Tensor) -> Tensor:
    """[B, P] G(d, q) for a state weighting d [B, N], and `mass` and `q` [B, N, K]."""
    return scores.gradient((weighting[..., None] * mass * q).flatten(1)[..., None])[..., 0]


def fisher(scores: Scores, mass: Tensor, weighting: Tensor) -> Tensor:
    """[B, P, P] F(d)."""
    return scores.fisher((weighting[..., None] * mass).flatten(1))


def gain_gradient(scores: Scores, at: Evaluation) -> Tensor:
    return gradient(scores, at.mass, at.stationary, at.q_b)


def pre_mixing(scores: Scores, at: Evaluation) -> Tensor:
    return gradient(scores, at.mass, at.deviation, at.q_b)


def post_mixing(scores: Scores, at: Evaluation) -> Tensor:
    """By the q_1 identity, which needs no gradient of q_b."""
    return gradient(scores, at.mass, at.stationary, at.q_1)
