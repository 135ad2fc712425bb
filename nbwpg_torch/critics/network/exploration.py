"""What the network critic rewards while the task's own rewards say nothing about its states."""

import numpy as np
import torch

from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.policies.distributions import Axes
from nbwpg_torch.policies.normaliser import Normaliser
from nbwpg_torch.rollouts.experience import Steps

_ENOUGH_ENDINGS = 8  # one alone is too little to learn from
_PATIENCE = 0.3  # the share of a run after which a reward for the action alone is taken as the task
_ENDING = 200  # the worth of an ending that is still rare, in steps of novelty
_MOST_ROWS = 4096


def is_uninformed(steps: Steps, axes: Axes, endings: int, progress: float) -> bool:
    """Whether the rewards so far are constant, or a cost of the action alone."""
    going = steps.take(~steps.absorbed).last(_MOST_ROWS)
    if endings >= _ENOUGH_ENDINGS or len(going.reward) < 2 or not _persists(going):
        return False
    reward = going.reward - going.reward[0]
    if not reward.any():
        return True
    if going.reward.max() > 0 or not going.available.all():  # a mask ties the action to the state
        return False
    if axes:
        terms = [chosen[:, None] == np.unique(chosen)[:256] for chosen in going.action.T]
    else:
        clipped = going.action.clip(-1, 1)
        terms = [np.ones((len(reward), 1)), clipped, abs(clipped), clipped**2]
    basis = np.hstack(terms).astype(float)
    residual = reward - basis @ np.linalg.lstsq(basis, reward)[0]
    return progress < _PATIENCE and bool(residual.var() < 1e-4 * reward.var())


def novelty(steps: Steps, normaliser: Normaliser) -> Floats:
    """[N] a reward for being far from the usual observations, and for finding an ending."""
    distance = normaliser(torch.from_numpy(steps.observation)).square().mean(-1).numpy()
    return distance + _ENDING * distance.mean() * steps.absorbed


def _persists(steps: Steps) -> bool:
    """Whether an observation says anything of the next. If not, there is nowhere to go."""
    now, then = (part - part.mean(0) for part in (steps.observation, steps.next_observation))
    return bool(((now * then).sum(0) > 0.5 * (now**2).sum(0) + 1e-300).any())
