"""Training from every start of a grid, and keeping the results between calls."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nbwpg_torch.envs.source import open_problem
from nbwpg_torch.errors import InputError
from nbwpg_torch.mdp.model import Floats
from nbwpg_torch.runs.config import Config
from nbwpg_torch.runs.store.storage import read_json, write_json
from nbwpg_torch.runs.sweeps.batch import grid_starts, train_batch

_LARGEST_BATCH = 2000  # runs; it bounds the memory that rollouts take


class Finals(NamedTuple):
    """The exact values of the policies that a grid of runs ends with."""

    gain: Floats  # [resolution^2]
    bias: Floats


def _finals(config: Config, resolution: int) -> Finals:
    problem, starts, rows = open_problem(config), grid_starts(config.seed, resolution), []
    stop_early = not config.outer_iterations  # a new beta wakes a settled run
    for first in range(0, len(starts), _LARGEST_BATCH):
        batch = starts[first : first + _LARGEST_BATCH]
        rows += train_batch(problem, config, batch, stop_early)["rows"]
    return Finals(*(np.array([row[name] for row in rows]) for name in Finals._fields))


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
        finals = _finals(config, self._resolution)
        gain, bias = (part.tolist() for part in finals)
        write_json(path, {"settings": settings, "gain": gain, "bias": bias})
        return finals
