"""A module as a function of flat parameters, so that B runs share one module."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from nbwpg_torch.errors import blaming
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.distributions.basic import Distribution, log_softmax
from nbwpg_torch.policies.networks.batched import batched
from nbwpg_torch.policies.networks.linearised import (
    ByAutograd,
    ByHand,
    Linearised,
    PlainNetwork,
    activation_by_hand,
)
from nbwpg_torch.policies.networks.modules import Sigmoid, Softmax
from nbwpg_torch.policies.networks.normaliser import Normaliser, sole_reader

# Finite logits never reach zero, and in the long run even 1e-30 of a fatal action is certain.
NEGLIGIBLE = 1e-9
CHUNK = 4096  # rows at a time, so that a layer's values stay in the processor's cache


@dataclass(frozen=True)
class Choices:
    """N states at which a policy is scored, each with all K = A of its actions."""

    available: Tensor  # [B, N, A]
    observations: Tensor | None = None  # [N, D]; None stands for every state, one-hot
    sampled: ClassVar[bool] = False

    @property
    def width(self) -> int:
        """K."""
        return self.available.shape[-1]

    def log_likelihood(self, outputs: Tensor) -> Tensor:
        """[..., N, K] log pi, from what the module returns."""
        return log_softmax(outputs, self.available)


@dataclass(frozen=True, kw_only=True)
class SampledChoices(Choices):
    """N observations, each with the action that was taken there: whole, or in K parts."""

    observations: Tensor = field()
    actions: Tensor  # [N, ...] as the policy drew them
    distribution: Distribution
    rows: int = 1  # that the network reads in each observation
    sampled: ClassVar[bool] = True

    @property
    def width(self) -> int:
        return self.distribution.parts

    def log_likelihood(self, outputs: Tensor) -> Tensor:
        return self.distribution.log_prob(outputs, self.available, self.actions)

    def __getitem__(self, rows: slice | Tensor) -> "SampledChoices":
        return replace(
            self,
            available=self.available[:, rows],
            observations=self.observations[rows],
            actions=self.actions[rows],
        )

    def chunks(self) -> list[slice]:
        size = chunk_of(self.rows)
        return [slice(first, first + size) for first in range(0, len(self.actions), size)]


class Actor:
    def __init__(self, module: nn.Module, observation_size: int, device: str = "cpu") -> None:
        with blaming(f"Cannot use --device {device}"):
            torch.zeros(1, device=device).item()  # some devices accept a tensor but hold no data
            self.module = module.to(device).eval()  # dropout would make log pi a random number
        self.observation_size = observation_size
        self.trainable = {n: p for n, p in module.named_parameters() if p.requires_grad}
        self._like = next(iter(self.trainable.values()))
        self.is_tabular, self._activation = type(module) is Softmax, activation_by_hand(module)
        self.is_linear = type(module) in (Softmax, Sigmoid)  # the logits, in the parameters
        self._batched = batched(module)
        self.vectorised = self.is_linear or bool(self._activation) or self._supports_vmap()

    def assign(self, theta: Tensor) -> None:
        """Write [P] parameters into the module."""
        with torch.no_grad():
            for name, value in self._unflatten(theta).items():
                self.trainable[name].copy_(value)

    def restandardise(self, theta: Tensor, observations: Floats, keep: bool = True) -> Tensor:
        """[1, P] the policy once its normaliser has seen `observations`; unchanged if `keep`."""
        normaliser, network = self.module.children()
        assert isinstance(normaliser, Normaliser)
        self.assign(theta[0])
        normaliser.follow(torch.from_numpy(observations), sole_reader(network) if keep else None)
        return flat_parameters(self.module)[None]

    def acting(self, theta: Tensor) -> Callable[[Floats], Floats]:
        """The outputs [N, O] for vectors [N, D], at parameters [P]."""
        if self._activation:
            return PlainNetwork(self.module, self._activation, theta).act
        self.assign(theta)
        kind, network = torch.promote_types(self._like.dtype, torch.float32), self.module
        first, *rest = self.module.children()
        prepare: Callable[[Tensor], Tensor] = self._inputs
        if (
            isinstance(first, Normaliser)
            and self._like.is_cpu
            and self._like.dtype == torch.float32
        ):
            prepare, (network,) = first.frozen(), rest

        def act(seen: Floats) -> Floats:
            with torch.no_grad():
                return network(prepare(torch.from_numpy(seen))).to("cpu", kind).numpy()

        return act

    def linearised(self, theta: Tensor) -> Callable[[Tensor], Linearised]:
        """At parameters [P], for any vectors [N, D]."""
        if self._activation:
            return partial(ByHand, PlainNetwork(self.module, self._activation, theta))
        return lambda seen: ByAutograd(lambda at: self._call(at, self._inputs(seen)).cpu(), theta)

    def log_probs(self, theta: Tensor, choices: Choices) -> Tensor:
        """[..., B, N, K] log pi at parameters [..., B, P]."""
        if not isinstance(choices, SampledChoices) or theta.requires_grad:
            return choices.log_likelihood(self.outputs(theta, choices.observations))
        chunks, each = [choices[rows] for rows in choices.chunks()], []
        for row in theta.flatten(0, -2):
            act = self.acting(row)
            for chunk in chunks:
                outputs = torch.from_numpy(act(chunk.observations.numpy()))
                each.append(chunk.log_likelihood(outputs[None])[0])
        return torch.cat(each).double().view(*theta.shape[:-1], -1, choices.width)

    def outputs(self, theta: Tensor, observations: Tensor | None) -> Tensor:
        """[..., N, O] what the module returns at parameters [..., P]."""
        if self.is_tabular:
            return theta.unflatten(-1, self._like.shape)
        inputs, rows = self._inputs(observations), theta.reshape(-1, theta.shape[-1])
        if self._batched:
            outputs = self._batched.outputs(rows, inputs)
        elif self.vectorised and len(rows) > 1:
            outputs = vmap(self._call, (0, None))(rows, inputs)
        else:
            outputs = torch.stack([self._call(row, inputs) for row in rows])
        return outputs.cpu().double().reshape(*theta.shape[:-1], *outputs.shape[1:])

    def score_matrix(self, theta: Tensor, choices: Choices) -> Tensor:
        """[B, N * K, P] grad log pi at parameters [B, P]."""
        if self._batched and not choices.sampled:
            chances = self.log_probs(theta, choices).exp()[:, :, None]
            weights = torch.diag_embed(choices.available.double()) - chances
            scores = self._batched.pull(theta, self._inputs(choices.observations), weights).double()
            return (scores - chances @ scores).flatten(1, 2)  # as below
        theta = theta.detach().requires_grad_()
        if not self.vectorised:
            totals = self.log_probs(theta, choices).flatten(1).sum(0)
            rows = [torch.autograd.grad(total, theta, retain_graph=True)[0] for total in totals]
            return torch.stack(rows, dim=1)
        # Each choice gets its own copy of the parameters, so one backward pass yields every
        # score. torch.func.jacrev would do, but its first call spends a second on imports.
        inputs = self._inputs(choices.observations)
        shape = (choices.width, len(theta), len(inputs))
        copies = theta.to(self._like)[None, :, None].expand(*shape, -1).flatten(0, 2)
        outputs = vmap(self._call)(copies, inputs.expand(*shape, -1).flatten(0, 2)[:, None])
        log_probs = choices.log_likelihood(outputs.cpu().double().reshape(*shape, -1))
        log_probs = log_probs.diagonal(dim1=0, dim2=3)
        (scores,) = torch.autograd.grad(log_probs.sum(), copies)
        scores = scores.unflatten(0, shape).permute(1, 2, 0, 3).cpu().double()
        if not choices.sampled:
            # A state's scores average to zero. Left to float32, the solve would fit the rounding.
            scores = scores - log_probs.detach().exp()[:, :, None] @ scores
        return scores.flatten(1, 2)

    def _inputs(self, observations: Tensor | None) -> Tensor:
        if observations is None:
            observations = torch.eye(self.observation_size)
        return observations.to(self._like)

    def _unflatten(self, theta: Tensor) -> dict[str, Tensor]:
        parts = theta.split([p.numel() for p in self.trainable.values()])
        pairs = zip(self.trainable.items(), parts, strict=True)
        return {name: part.reshape(p.shape).to(p) for (name, p), part in pairs}

    def _call(self, theta: Tensor, inputs: Tensor) -> Tensor:
        return functional_call(self.module, self._unflatten(theta), (inputs,))

    def _supports_vmap(self) -> bool:
        """Recurrent layers and Python branches on values do not; they get plain loops."""
        inputs = self._inputs(torch.eye(2, self.observation_size))
        try:
            vmap(self._call)(flat_parameters(self.module).expand(2, -1), inputs[:, None])
        except (RuntimeError, IndexError):
            return False
        return True


@dataclass(frozen=True)
class Parameters:
    """B settings of one network's parameters, one for each run."""

    actor: Actor
    theta: Tensor  # [B, P]

    @cached_property
    def logits(self) -> Tensor:
        """[B, S, A] in every state of a finite problem."""
        return self.actor.outputs(self.theta, None)


class Snapshot(NamedTuple):
    """Parameters that are set aside, with the statistics by which they standardise their inputs."""

    theta: Tensor  # [B, P]
    buffers: list[Tensor]  # the module's; if there are none here, it keeps its own

    @classmethod
    def of(cls, parameters: Parameters) -> "Snapshot":
        return cls(parameters.theta, [x.clone() for x in parameters.actor.module.buffers()])

    def restore(self, actor: Actor) -> Parameters:
        for buffer, stored in zip(actor.module.buffers(), self.buffers, strict=False):
            buffer.copy_(stored)
        return Parameters(actor, self.theta)

    @contextmanager
    def in_use(self, actor: Actor) -> Iterator[Parameters]:
        """Restored for a while, after which the module gets its own statistics back."""
        present = Snapshot.of(Parameters(actor, self.theta))
        try:
            yield self.restore(actor)
        finally:
            present.restore(actor)


def chunk_of(rows: int) -> int:
    """The observations to take at a time, if each has that many rows."""
    return max(CHUNK // rows, 1)


def flat_parameters(module: nn.Module) -> Tensor:
    """[P] the trainable parameters."""
    trainable = (p.detach().flatten() for p in module.parameters() if p.requires_grad)
    return torch.cat([p.cpu().double() for p in trainable])
