"""The paper's gradients, from exact visits or from Algorithm 2's. Both use one G and one F."""

from functools import cached_property

import torch
from torch import Tensor

from nbwpg_torch.actor_critic import gradients
from nbwpg_torch.actor_critic.scores import Scores
from nbwpg_torch.paper.methods import weightings
from nbwpg_torch.paper.methods.dense import DenseModel, DenseValues
from nbwpg_torch.paper.methods.oracle import ExactEvaluation, Oracle, Visits
from nbwpg_torch.policies.networks.actor import Actor


class Landscape:
    """Everything that is known about a task, as a function of the parameters."""

    def __init__(
        self, oracle: Oracle, actor: Actor, absorption_time: int = 2, discount: float = 0.0
    ) -> None:
        self.oracle, self.actor, self.model = oracle, actor, DenseModel(oracle.mdp)
        self.absorption_time, self.discount = absorption_time, discount

    def differentiable(self, theta: Tensor) -> DenseValues:
        return DenseValues(self.model, self.oracle.policy(self.actor, theta))

    @torch.no_grad()
    def gain_and_bias(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """[B] each, or NaN where the policy overflows."""
        policy = self.oracle.policy(self.actor, theta)
        broken = policy.sum((1, 2)).isnan()
        if broken.any():
            policy[broken] = torch.tensor(self.oracle.mdp.available).double().log().softmax(-1)
        values = self.oracle.values(policy)
        mark = torch.where(broken, torch.nan, 0.0)
        return torch.from_numpy(values.gain) + mark, torch.from_numpy(values.bias) + mark


class Point:
    """The policies of some `runs` [B] of a batch, with their scores and exact values."""

    def __init__(
        self, landscape: Landscape, theta: Tensor, at: ExactEvaluation, runs: Tensor
    ) -> None:
        self.landscape, self.theta = landscape, theta[runs]
        self.scores = Scores(landscape.actor, self.theta, landscape.oracle.choices(len(runs)))
        self.gain, self.bias = at.gain[runs], at.bias[runs]  # [B]
        self.stationary, self.deviation = at.stationary[runs], at.deviation[runs]  # [B, N]
        self.mass, self.q_b, self.q_1 = at.mass[runs], at.q_b[runs], at.q_1[runs]  # [B, N, A]
        self.visits = at.visits and Visits(*(part[runs] for part in at.visits))
        self.states = self.mass.shape[1]  # N

    @cached_property
    def chain(self) -> DenseValues:
        return DenseValues(self.landscape.model, self.landscape.oracle.complete(self.mass))

    @cached_property
    def chain_stationary(self) -> Tensor:
        """[B, S] mu, with the mass of a terminal state that the policy does not see."""
        rest = 1 - self.stationary.sum(-1, keepdim=True)
        return torch.cat([self.stationary, rest], dim=-1)[:, : self.chain.start.shape[1]]

    def gradient(self, weighting: Tensor, q: Tensor) -> Tensor:
        """[B, P] the exact G(d, q).

        q is taken relative to the likeliest action, whose score is lost to rounding as pi nears 1.
        """
        q = q - q.gather(-1, self.mass.argmax(-1, keepdim=True))
        return gradients.gradient(self.scores, weighting[..., None] * self.mass, q)


class Derivatives:
    """Gradients [B, P] and Fishers [B, P, P]. A weighting is named by its field of `Visits`."""

    def __init__(self, point: Point, sampled: bool = False) -> None:
        self.point = point
        self._visits = point.visits if sampled else None

    @cached_property
    def gain_gradient(self) -> Tensor:
        return self._gradient("stationary", self.point.q_b)

    def bias_gradient(self, post_mixing: str = "q1") -> Tensor:
        """Sampled, H[s0] takes away T grad_g and grad-qb gives one back: Algorithm 2's T - 1."""
        return self._gradient("deviation", self.point.q_b) + self.post_mixing(post_mixing)

    def post_mixing(self, form: str) -> Tensor:
        if form == "none":
            return torch.zeros_like(self.point.theta)
        identity = self._gradient("stationary", self.point.q_1)
        if form == "q1":
            return identity
        direct = self._q_b_gradient() + self.gain_gradient
        # Where the chain is too near to splitting for autograd, the identity stands in.
        return direct.where(direct.isfinite().all(-1, keepdim=True), identity)

    def discounted_gradient(self) -> Tensor:
        q_gamma = self.point.chain.discounted_q(self.point.landscape.discount)
        return self._gradient("discounted", q_gamma[:, : self.point.states])

    def fisher(self, name: str) -> Tensor:
        return gradients.fisher(self.point.scores, *self._weighting(name))

    def _gradient(self, name: str, q: Tensor) -> Tensor:
        mass, weighting = self._weighting(name)
        if self._visits:  # as in Algorithm 2, q has no baseline
            return gradients.gradient(self.point.scores, weighting[..., None] * mass, q)
        return self.point.gradient(weighting, q)

    def _weighting(self, name: str) -> tuple[Tensor, Tensor]:
        """[B, N, A] and [B, N], whose product is d(s) pi(a | s)."""
        point, landscape = self.point, self.point.landscape
        if self._visits:
            return getattr(self._visits, name), torch.ones_like(point.stationary)
        if name == "absorption":
            time = landscape.absorption_time
            weighting = weightings.sampling_enabler(point.chain, point.chain_stationary, time)
        elif name == "discounted":
            weighting = point.chain.discounted_visits(landscape.discount)
        else:
            weighting = getattr(point, name)
        return point.mass, weighting[:, : point.states]

    def _q_b_gradient(self) -> Tensor:
        """E grad q_b under mu. Autograd reaches as far as pi, and G goes on from there to theta."""
        point, (mass, stationary) = self.point, self._weighting("stationary")
        policy = point.chain.policy.clone().requires_grad_()
        q_b = DenseValues(point.landscape.model, policy).q_b[:, : point.states]
        (slope,) = torch.autograd.grad((stationary[..., None] * mass * q_b).sum(), policy)
        return point.gradient(torch.ones_like(stationary), slope[:, : point.states])
