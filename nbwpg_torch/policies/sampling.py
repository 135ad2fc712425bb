"""Drawing actions from what a policy's module returns."""

from typing import Any

import numpy as np

from nbwpg_torch.mdp.model import Floats


def sample_actions(outputs: Floats, available: Any, random: np.random.Generator) -> tuple[Any, Any]:
    """Actions [L, ...] and their log pi [L]. `available` is None for a Gaussian policy."""
    if available is None:
        size = outputs.shape[-1] // 2
        mean, log_std = outputs[:, :size], outputs[:, size:]
        noise = random.standard_normal(mean.shape)
        return mean + np.exp(log_std) * noise, (-0.5 * noise**2 - log_std).sum(-1)
    logits = np.where(available, outputs, -np.inf)
    actions = (logits + random.gumbel(size=logits.shape)).argmax(-1)
    return actions, logits[np.arange(len(actions)), actions] - np.logaddexp.reduce(logits, axis=-1)
