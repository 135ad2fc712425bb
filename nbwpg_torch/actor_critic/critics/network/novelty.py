"""What the network critic rewards while the task's own rewards say nothing about its states."""

import torch

from nbwpg_torch.envs.collection.experience import Steps
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.networks.normaliser import Normaliser


def novelty(steps: Steps, normaliser: Normaliser) -> Floats:
    """[N] a reward for being far from the usual observations."""
    return normaliser(torch.from_numpy(steps.observation)).flatten(1).square().mean(-1).numpy()
