"""How far the natural direction may trust a network to be linear in its parameters.

An undamped solve fits every state's advantage exactly. Where states look alike, that takes a move
so large that only a vanishing part of it does what the scores promised, and the policy stalls.
"""

import torch
from torch import Tensor, nn

from nbwpg_torch import tuning
from nbwpg_torch.policies.networks.actor import Actor

LEAST = 1e-10
_FACTOR = 10.0


def adapted(damping: Tensor, fidelity: Tensor) -> Tensor:
    """[B] the next damping, by Levenberg and Marquardt's rule.

    At its largest the direction is nearly the plain gradient, along which a short step must gain.
    """
    verdict = (fidelity < tuning.FIDELITY[0]).double() - (fidelity > tuning.FIDELITY[1]).double()
    return (damping * _FACTOR**verdict).clamp(LEAST, 1.0)


def freedom(actor: Actor) -> Tensor:
    """[P] more for the last layer: the logits are linear in it, so it keeps its promise."""
    layers = [part for part in actor.module.modules() if isinstance(part, nn.Linear)]
    last = {id(parameter) for layer in layers[-1:] for parameter in layer.parameters()}
    return torch.cat(
        [
            torch.full(
                (p.numel(),), tuning.LAST_LAYER if id(p) in last else 1.0, dtype=torch.float64
            )
            for p in actor.trainable.values()
        ]
    )
