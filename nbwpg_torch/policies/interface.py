"""What a trained policy must know of its environment, so that loading it needs no environment."""

from typing import Any

import torch

from nbwpg_torch.actor_critic.loop import Trainer
from nbwpg_torch.envs.spaces.description import rebuild
from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.envs.spaces.names import Labels, labels_of
from nbwpg_torch.mdp.model import Flags, Floats


def interface_of(trainer: Trainer) -> dict[str, Any]:
    """It holds only plain values and tensors, since it goes into a checkpoint."""
    problem, spaces = trainer.problem, trainer.problem.spaces
    available = trainer.sampler.available[0] if spaces.is_finite else None
    if problem.is_model and problem.model:
        available = problem.model.available
    return {
        "spaces": spaces.description(),
        "view": list(spaces.view),
        "coordinates": None if spaces.coordinates is None else torch.tensor(spaces.coordinates),
        "names": problem.names() if problem.is_model else None,
        "labels": list(problem.labels())
        if problem.operations or any(problem.given_names)
        else None,
        "masked": spaces.masks.seen,
        "mask_optional": spaces.masks.optional,
        "mask_warnings": [spaces.masks.doubt, spaces.masks.lookalike],
        "known": list(trainer.known()),
        "available": None if available is None else torch.tensor(available),
    }


def kept_by(critic: dict[str, Any]) -> tuple[Floats, Flags]:
    """The observations that the stored state of a critic of vectors holds, and their masks."""
    if critic["counting"]:
        return critic["table"]["observations"].numpy(), critic["table"]["available"][0].numpy()
    observations, available = critic["network"]["window"][:2]
    return observations.numpy(), available.numpy()


def labels_in(interface: dict[str, Any]) -> Labels:
    labels = (
        Labels(*interface["labels"]) if interface["labels"] else labels_of(spaces_of(interface))
    )
    actions = list((interface["names"] or ((), ()))[1])  # a model's
    named = actions != list(map(str, range(len(actions))))
    return labels._replace(choices=actions) if named and not labels.choices else labels


def spaces_of(interface: dict[str, Any]) -> Spaces:
    observation, action = map(rebuild, interface["spaces"])
    coordinates = None if interface["coordinates"] is None else interface["coordinates"].numpy()
    return Spaces(observation, action, View(*interface["view"]), coordinates)
