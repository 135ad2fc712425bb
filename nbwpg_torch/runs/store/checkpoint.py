"""What checkpoint.pt holds. Only `run` and `curves` are private to training."""

from typing import Any, NamedTuple

import numpy as np
import torch

from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.policies.interface import Interface
from nbwpg_torch.policies.labelling import Examples
from nbwpg_torch.policies.policy import Visited
from nbwpg_torch.stateful import from_plain, to_plain


class Checkpoint(NamedTuple):
    run: dict[str, Any]
    curves: dict[str, Any]
    seconds: float  # of training
    identity: dict[str, Any]  # the settings that must not change under it
    interface: Interface
    traits: Traits
    visited: Visited | None
    likeliest: Any  # once the run has finished, its actions there, so that a report runs no code
    survey: Examples | None

    @property
    def env_steps(self) -> int:
        return sum(self.run["ledger"]["spent"].values())

    @property
    def weights(self) -> dict[str, Any]:
        return self.run["module"]

    def stored(self) -> dict[str, Any]:
        return self._asdict() | {
            "interface": self.interface.stored(),
            "traits": to_plain(self.traits),
            "visited": self.visited and list(map(torch.tensor, self.visited)),
            "likeliest": None if self.likeliest is None else torch.tensor(self.likeliest),
            "survey": self.survey and list(map(torch.tensor, self.survey)),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Checkpoint":
        visited, likeliest, survey = stored["visited"], stored["likeliest"], stored["survey"]
        return cls(
            stored["run"],
            stored["curves"],
            stored["seconds"],
            stored["identity"],
            Interface.restored(stored["interface"]),
            from_plain(Traits(), stored["traits"]),
            visited and Visited(*map(np.asarray, visited)),
            None if likeliest is None else likeliest.numpy(),
            survey and Examples(*map(np.asarray, survey)),
        )
