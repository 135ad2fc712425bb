"""Telling whether a user's module is a plain perceptron, which needs no autograd."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from nbwpg_torch.policies.networks.activations import Activation

_ACTIVATIONS: dict[Any, Activation] = {
    **dict.fromkeys((torch.tanh, Tensor.tanh), Activation.TANH),
    **dict.fromkeys((torch.relu, Tensor.relu, functional.relu), Activation.RELU),
}


def perceptron_activation(module: nn.Module) -> Activation | None:
    """The one activation between its linear layers, or None if it does anything else at all.

    It watches one call. A branch on the input's values or shape would show as a further operation.
    """
    layers = [part for part in module.modules() if isinstance(part, nn.Linear)]
    wanted = [x for layer in layers for x in (layer.weight, layer.bias)]
    if len(layers) < 2 or not _are(list(module.parameters()), wanted):
        return None
    chain = _Chain(layers[0].weight.new_zeros(2, layers[0].in_features))
    try:
        with torch.enable_grad(), chain:
            outputs = module(chain.last)
    except Exception:  # its first layer does not read the input
        return None
    linear, between = chain.functions[::2], set(map(_ACTIVATIONS.get, chain.functions[1::2]))
    is_plain = (
        chain.is_whole
        and outputs is chain.last
        and len(chain.functions) % 2
        and linear == [functional.linear] * len(layers)
        and _are(chain.operands, wanted)
    )
    return between.pop() if is_plain and len(between) == 1 else None


class _Chain(TorchFunctionMode):
    """Records torch's operations, and whether each works on the result of the one before."""

    def __init__(self, inputs: Tensor) -> None:
        super().__init__()
        self.last, self.is_whole = inputs, True
        self.functions: list[Any] = []
        self.operands: list[Any] = []  # besides those results

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if function is functional.dropout and not kwargs["training"]:
            return result
        # Gradients are off inside a function that brings its own derivative.
        self.is_whole &= _are(args[:1], [self.last]) and torch.is_grad_enabled()
        self.functions.append(function)
        self.operands += args[1:]
        self.last = result
        return result


def _are(these: Any, those: Any) -> bool:
    return list(map(id, these)) == list(map(id, those))
