"""Training from every start of a grid, and keeping the results between calls."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbwpg_torch.errors import InputError
from nbwpg_torch.experiments.batch import grid_starts
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.optim.paper import PaperStep
from nbwpg_torch.policies.backend import torch_settings
from nbwpg_torch.rollouts.task import open_task
from nbwpg_torch.training.config import Config
from nbwpg_torch.training.exact import Referee
from nbwpg_torch.training.loop import Trainer
from nbwpg_torch.training.storage import read_json, write_json

_LARGEST_BATCH = 2000  # runs; it bounds the memory that rollouts take


class Finals(NamedTuple):
    """The exact values of the policies that a grid of runs ends with."""

    gain: Floats  # [resolution^2]
    bias: Floats


def train_grid(config: Config, resolution: int) -> Finals:
    task, parts = open_task(config), []
    starts = grid_starts(config.seed, resolution)
    with torch_settings(config.threads):
        for first in range(0, len(starts), _LARGEST_BATCH):
            trainer = Trainer(task, config, starts[first : first + _LARGEST_BATCH])
            # Only a new beta wakes a settled run.
            rule = None if config.outer_iterations else trainer.optimiser
            for _ in trainer:
                if isinstance(rule, PaperStep) and rule.settled.all():
                    break
            at = trainer.critic.evaluate(trainer.actor, trainer.theta)
            values = Referee(trainer).values(at.log_probs)
            parts.append((values.gain, values.bias))
    return Finals(*np.concatenate(parts, axis=1))


class Grids:
    """A folder with one file for each grid, named by its settings."""

    def __init__(self, folder: Path, resolution: int) -> None:
        self._folder, self._resolution = folder, resolution

    def get(self, config: Config) -> Finals:
        settings = {name: value for name, value in config.settings().items() if value is not None}
        settings["resolution"] = self._resolution
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
        path = self._folder / f"{config.env}-{digest[:16]}.json"
        with suppress(InputError, KeyError):  # a missing or damaged grid is simply run again
            stored = read_json(path, "")
            return Finals(np.array(stored["gain"]), np.array(stored["bias"]))
        finals = train_grid(config, self._resolution)
        gain, bias = (part.tolist() for part in finals)
        write_json(path, {"settings": settings, "gain": gain, "bias": bias})
        return finals
