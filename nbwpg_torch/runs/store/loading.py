"""Loading the policy that a run stored."""

import os
from pathlib import Path

from torch import nn

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.policies.networks.build import build_policy
from nbwpg_torch.policies.trained import TrainedPolicy
from nbwpg_torch.runs.store.folder import FROM_PYTHON, Folder


def load_policy(
    run: str | os.PathLike[str], module: nn.Module | None = None, *, trust_code: bool = False
) -> TrainedPolicy:
    """The policy in a run's last checkpoint.

    If it was trained as a module passed from Python, or its file is gone, pass a `module` of the
    same architecture to load it into. `trust_code` allows a file inside the run's own folder.
    """
    return policy_in(Folder(Path(run), "run", trust_code), module)


def policy_in(folder: Folder, module: nn.Module | None = None) -> TrainedPolicy:
    stored = folder.checkpoint("Train again, or restore it from a copy.")
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{folder.path} holds the weights of a module made in Python. Load them with "
            "load_policy(run, module=YourModule(...))."
        )
    source = folder.policy() if module is None else module
    network = build_policy(source, stored.interface.spaces, 0, width=folder.config.width or 0)
    with blaming("The policy does not match the checkpoint"):
        network.load_state_dict(stored.weights)
    return TrainedPolicy(network, stored.interface, stored.visited)
