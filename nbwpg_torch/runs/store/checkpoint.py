"""What checkpoint.pt holds. Only `run` and `curves` are private to training."""

from typing import Any, NamedTuple

import numpy as np
import torch

from nbwpg_torch.envs.traits import Traits
from nbwpg_torch.policies.interface import Interface
from nbwpg_torch.policies.labelling import Examples
from nbwpg_torch.policies.policy import Visited
from nbwpg_torch.stateful import from_plain, to_plain


class StoredRule(NamedTuple):
    """No code is stored. A rule is found again by its name, unless it is a table."""

    name: str
    source: str | None  # with all its values. It is None for a function that has no file.
    is_in_script: bool
    values: dict[str, Any]  # of the keywords that had a range
    table: Any  # [S] its actions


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
    rule: StoredRule | None  # if the run returns one

    @property
    def env_steps(self) -> int:
        return sum(self.run["ledger"]["spent"].values())

    @property
    def weights(self) -> dict[str, Any]:
        return self.run["module"]

    def stored(self) -> dict[str, Any]:
        return self._asdict() | {
            "interface": self.interface.stored(),
            "rule": self.rule and to_plain(self.rule),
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
            stored["rule"] and StoredRule(**stored["rule"]),
        )
