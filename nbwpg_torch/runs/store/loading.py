"""Loading the policy that a run stored."""

import os
from pathlib import Path

from torch import nn

from nbwpg_torch.errors import InputError, blaming
from nbwpg_torch.policies.interface import kept_by, spaces_of
from nbwpg_torch.policies.networks.build import build_policy
from nbwpg_torch.policies.trained import Agent
from nbwpg_torch.runs.store.folder import FROM_PYTHON, Folder


def load_policy(
    run: str | os.PathLike[str], module: nn.Module | None = None, *, trust_code: bool = False
) -> Agent:
    """The policy in a run's last checkpoint.

    If it was trained as a module passed from Python, or its file is gone, pass a `module` of the
    same architecture to load it into. `trust_code` allows a file inside the run's own folder.
    """
    return agent_of(Folder(Path(run), "run", trust_code), module)


def agent_of(folder: Folder, module: nn.Module | None = None) -> Agent:
    stored = folder.checkpoint("Train again, or restore it from a copy.")
    if module is None and folder.config.policy == FROM_PYTHON:
        raise InputError(
            f"{folder.path} holds the weights of a module made in Python. Load them with "
            "load_policy(run, module=YourModule(...))."
        )
    source = folder.policy() if module is None else module
    policy = build_policy(source, spaces_of(stored["interface"]), 0, width=folder.config.width or 0)
    with blaming("The policy does not match the checkpoint"):
        policy.load_state_dict(stored["trainer"]["module"])
    agent, critic = Agent(policy, stored["interface"]), stored["trainer"]["critic"]
    if "network" in critic and stored["trainer"]["iteration"]:
        agent.visited = kept_by(critic)
    return agent
