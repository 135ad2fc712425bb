"""What a trained policy must know of its environment, so that loading it needs no environment."""

from dataclasses import dataclass
from typing import Any

import torch

from nbwpg_torch.envs.problem import Problem
from nbwpg_torch.envs.spaces.description import rebuild
from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.envs.spaces.names import Labels, labels_of
from nbwpg_torch.mdp.model import Flags, Floats


@dataclass(frozen=True)
class Interface:
    spaces: Spaces
    names: tuple[tuple[str, ...], tuple[str, ...]] | None  # of a model's states and actions
    given_labels: Labels | None
    masked: bool  # whether the environment sent action masks
    mask_optional: bool  # whether it sometimes left them out
    available: Flags | None  # [S, A] on a finite problem
    draws: bool = False  # whether it acts at random, since its likeliest action proved worse
    seen: Floats | None = None  # [2, F] the least and the most of each input in training

    @classmethod
    def of(
        cls, problem: Problem, available: Flags | None, draws: bool = False, seen: Any = None
    ) -> "Interface":
        """`available` holds the masks that were seen, which a model's own replace."""
        is_named, masks = problem.operations or any(problem.given_names), problem.spaces.masks
        return cls(
            problem.spaces,
            problem.names() if problem.is_model else None,
            problem.labels() if is_named else None,
            masks.seen,
            masks.optional,
            problem.model.available if problem.is_model and problem.model else available,
            draws,
            seen,
        )

    @property
    def labels(self) -> Labels:
        labels = self.given_labels or labels_of(self.spaces)
        actions = list(self.names[1]) if self.names else []
        named = actions != list(map(str, range(len(actions))))
        return labels._replace(choices=actions) if named and not labels.choices else labels

    def stored(self) -> dict[str, Any]:
        """As plain values and tensors, for a checkpoint."""
        coordinates = self.spaces.coordinates
        return {
            "spaces": self.spaces.description(),
            "view": list(self.spaces.view),
            "coordinates": None if coordinates is None else torch.tensor(coordinates),
            "names": self.names,
            "labels": self.given_labels and list(self.given_labels),
            "masked": self.masked,
            "mask_optional": self.mask_optional,
            "available": None if self.available is None else torch.tensor(self.available),
            "draws": self.draws,
            "seen": None if self.seen is None else torch.tensor(self.seen),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Interface":
        observation, action = map(rebuild, stored["spaces"])
        coordinates, available, seen = (
            None if stored[key] is None else stored[key].numpy()
            for key in ("coordinates", "available", "seen")
        )
        return cls(
            Spaces(observation, action, View(*stored["view"]), coordinates),
            stored["names"],
            stored["labels"] and Labels(*stored["labels"]),
            stored["masked"],
            stored["mask_optional"],
            available,
            stored["draws"],
            seen,
        )
