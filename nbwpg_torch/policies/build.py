"""From a policy's name, file or module to one that is known to work on the task's spaces."""

import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.policies.modules import MLP, Gaussian, Normaliser, Sigmoid, Softmax
from nbwpg_torch.rollouts.spaces import Spaces

BUILT_IN = ("sigmoid", "softmax", "mlp")
_MOST_ONE_HOT = 10_000


def build_policy(
    policy: str | nn.Module, spaces: Spaces, seed: int, init: tuple[float, float] | None = None
) -> nn.Module:
    """The module, behind a normaliser and a Gaussian head where the spaces are real-valued."""
    if policy != "softmax" and spaces.observation_size > _MOST_ONE_HOT:
        raise InputError(
            f"A network takes one-hot states, and so at most {_MOST_ONE_HOT:,} of them. This "
            f"problem has {spaces.observation_size:,}. Use --policy softmax."
        )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        module = policy if isinstance(policy, nn.Module) else _construct(policy, spaces, init)
        if policy not in BUILT_IN:
            _check(module.eval(), spaces)
    if spaces.actions is None:
        module = Gaussian(module, spaces.action_count)
    if not spaces.is_finite:
        module = nn.Sequential(Normaliser(spaces.observation_size), module)
    return module.eval()


def _construct(name: str, spaces: Spaces, init: tuple[float, float] | None) -> nn.Module:
    sizes = spaces.observation_size, spaces.action_count
    if name in ("sigmoid", "softmax") and not spaces.is_finite:
        raise InputError(f"The {name} policy needs finite states and actions. Use --policy mlp.")
    if name == "sigmoid":
        if spaces.action_count != 2:
            raise InputError(
                f"The sigmoid policy needs 2 actions, and this problem has {spaces.action_count}. "
                "Use --policy softmax."
            )
        return Sigmoid(init or (0.0, 0.0))
    if name in BUILT_IN:
        return Softmax(*sizes) if name == "softmax" else MLP(*sizes)
    constructor = _import(name)
    with blaming(f"{name}(observation_size={sizes[0]}, action_count={sizes[1]}) failed"):
        module = constructor(*sizes)
    if not isinstance(module, nn.Module):
        raise InputError(f"{name} made a {type(module).__name__}, not a torch.nn.Module.")
    return module


def _import(name: str) -> Callable[..., object]:
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"Unknown policy {name!r}. Use {', '.join(BUILT_IN)} or file.py:Name.")
    path = Path(file)
    if not path.is_file():
        raise InputError(f"The policy file {path} does not exist.")
    spec = importlib.util.spec_from_file_location(f"_nbwpg_policy_{path.stem}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if (folder := str(path.resolve().parent)) not in sys.path:
        sys.path.append(folder)  # for the files that it imports in turn
    with blaming(f"Cannot import {path}"):
        spec.loader.exec_module(module)
    if not callable(getattr(module, attribute, None)):
        raise InputError(f"{path} defines no class or function called {attribute!r}.")
    return getattr(module, attribute)


def _check(module: nn.Module, spaces: Spaces) -> None:
    """Refuse a module that is not a differentiable function of each observation alone."""
    name, size = type(module).__name__, spaces.observation_size
    like = next((p for p in module.parameters() if p.requires_grad), None)
    if like is None:
        raise InputError(f"The policy {name} has no trainable parameters.")
    rows = spaces.action_count + 3  # a batch size that no transposed output could match
    inputs = (
        torch.eye(size)[torch.arange(rows) % size] if spaces.states else torch.randn(rows, size)
    )
    inputs = inputs.to(like.device, like.dtype)
    with blaming(f"The policy {name} failed on observations of shape {tuple(inputs.shape)}"):
        outputs, again, alone = module(inputs), module(inputs), module(inputs[:2])
    wanted, kind = (rows, spaces.action_count), "logits" if spaces.actions else "means"
    if not isinstance(outputs, torch.Tensor):
        fault = f"returned a {type(outputs).__name__}, not a tensor of {kind}"
    elif outputs.shape != wanted:
        fault = (
            f"returned shape {tuple(outputs.shape)} for {rows} observations; {kind} need {wanted}"
        )
    elif not outputs.requires_grad:
        fault = "has an output that no trainable parameter affects; look for detach or no_grad"
    elif not outputs.isfinite().all():
        fault = f"returned {kind} that are not finite"
    elif spaces.actions and (outputs >= 0).all() and ((outputs.sum(-1) - 1).abs() < 1e-5).all():
        fault = "returns probabilities, and logits are needed; remove its last softmax"
    elif not torch.equal(outputs, again):
        fault = "is random even in eval mode; pass training=self.training to dropout"
    elif alone.shape != outputs[:2].shape or not torch.allclose(alone, outputs[:2], 1e-3, 1e-4):
        fault = "mixes the rows of a batch; each output must depend on its own observation only"
    else:
        return
    raise InputError(f"The policy {name} {fault}.")
