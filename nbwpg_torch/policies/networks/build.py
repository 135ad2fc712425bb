"""From a policy's name, file or module to one that is known to work on the task's spaces."""

import torch
from torch import nn

from nbwpg_torch import imports
from nbwpg_torch.envs.spaces.encoding import Spaces
from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.policies.networks.modules import MLP, Gaussian, Sigmoid, Softmax
from nbwpg_torch.policies.networks.normaliser import Normaliser
from nbwpg_torch.policies.networks.rows import EndToEnd, RowNetwork

BUILT_IN = ("sigmoid", "softmax", "mlp", "rows")
MOST_ONE_HOT_STATES = 10_000
_OUTPUTS = {"joint": "logits", "axes": "logits", "means": "means", "mixed": "logits and means"}


def build_policy(
    policy: str | nn.Module,
    spaces: Spaces,
    seed: int,
    init: tuple[float, float] | None = None,
    width: int = 32,
) -> nn.Module:
    """The module, behind a normaliser and a Gaussian head where the spaces are real-valued."""
    one_hot = spaces.view.inputs != "numbers"
    if policy != "softmax" and one_hot and spaces.observation_size > MOST_ONE_HOT_STATES:
        raise InputError(
            f"A network takes one-hot states, and so at most {MOST_ONE_HOT_STATES:,} of them. This "
            f"problem has {spaces.observation_size:,}. Use --policy softmax."
        )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        module = (
            policy if isinstance(policy, nn.Module) else _construct(policy, spaces, init, width)
        )
        if policy not in BUILT_IN:
            _check(module.eval(), spaces)
    if spaces.layout:
        module = EndToEnd(module, spaces.actions.amounts.size // spaces.rows)
    elif amounts := spaces.actions.amounts.size:
        module = Gaussian(module, amounts)
    if not spaces.is_finite:
        module = nn.Sequential(Normaliser(spaces.observation_size, spaces.layout), module)
    return module.eval()


def reads_rows(policy: str | nn.Module | None) -> bool:
    """A user's module, or its class, says so with the attribute `rows = True`."""
    if isinstance(policy, str) and imports.file_of(policy):
        return getattr(imports.from_file(policy, "policy"), "rows", None) is True
    return policy == "rows" or getattr(policy, "rows", None) is True


def take_weights(module: nn.Module, source: nn.Module) -> bool:
    """Copy them from `source`, if it has the same architecture. It tells whether it had."""
    ours, theirs = (
        (
            [type(part).__name__ for part in each.modules()],
            [x.shape for x in each.state_dict().values()],
        )
        for each in (module, source)
    )
    if ours == theirs:
        module.load_state_dict(source.state_dict())
    return ours == theirs


def _construct(
    name: str, spaces: Spaces, init: tuple[float, float] | None, width: int
) -> nn.Module:
    sizes = spaces.observation_size, spaces.action_count
    if spaces.layout:
        sizes = spaces.layout.features, spaces.action_count // spaces.rows
    if name == "rows":
        return RowNetwork(*sizes, width)
    if name in ("sigmoid", "softmax") and not spaces.is_finite:
        raise InputError(
            f"The {name} policy needs a table of the states and actions. Use --policy mlp."
        )
    if name == "sigmoid":
        if spaces.action_count != 2:
            raise InputError(
                f"The sigmoid policy needs 2 actions, and this problem has {spaces.action_count}. "
                "Use --policy softmax."
            )
        return Sigmoid(init or (0.0, 0.0))
    if name in BUILT_IN:
        if name == "softmax":
            return Softmax(*sizes)
        network = MLP(*sizes, width)
        return (
            network.spread_out()
            if spaces.view.inputs == "numbers" and spaces.actions.axes
            else network
        )
    if not imports.file_of(name):
        raise InputError(f"Unknown policy {name!r}. Use {', '.join(BUILT_IN)} or file.py:Name.")
    constructor = imports.from_file(name, "policy")
    with blaming(f"{name}(observation_size={sizes[0]}, action_count={sizes[1]}) failed"):
        module = constructor(*sizes)
    if not isinstance(module, nn.Module):
        raise InputError(f"{name} made a {type(module).__name__}, not a torch.nn.Module.")
    return module


def _check(module: nn.Module, spaces: Spaces) -> None:
    """Refuse a module that is not a differentiable function of each observation alone."""
    name, size = type(module).__name__, spaces.observation_size
    like = next((p for p in module.parameters() if p.requires_grad), None)
    if like is None:
        raise InputError(f"The policy {name} has no trainable parameters.")
    rows = 5 + (spaces.action_count == 5)  # so that no transposed output could match
    inputs = torch.randn(
        rows, *((spaces.rows, spaces.layout.features) if spaces.layout else (size,))
    )
    if spaces.view.inputs != "numbers":
        inputs = nn.functional.one_hot(torch.arange(rows) % size, size)
    inputs = inputs.to(like.device, like.dtype)
    with blaming(f"The policy {name} failed on observations of shape {tuple(inputs.shape)}"):
        outputs, again, alone = module(inputs), module(inputs), module(inputs[:2])
    kind = _OUTPUTS[spaces.view.outputs]
    wanted: tuple[int, ...] = rows, spaces.action_count
    if spaces.layout:
        wanted = rows, spaces.rows, spaces.action_count // spaces.rows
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
    elif kind == "logits" and (outputs >= 0).all() and ((outputs.sum(-1) - 1).abs() < 1e-5).all():
        fault = "returns probabilities, and logits are needed; remove its last softmax"
    elif not torch.equal(outputs, again):
        fault = "is random even in eval mode; pass training=self.training to dropout"
    elif alone.shape != outputs[:2].shape or not torch.allclose(alone, outputs[:2], 1e-3, 1e-4):
        fault = "mixes the rows of a batch; each output must depend on its own observation only"
    elif spaces.layout and not torch.allclose(module(inputs.flip(1)), outputs.flip(1), 1e-3, 1e-4):
        fault = "depends on the order of the rows; let them meet only through a mean or a maximum"
    else:
        return
    raise InputError(f"The policy {name} {fault}.")
