"""From format 1 to format 2."""

import math
from pathlib import Path
from typing import Any

import torch

from nbwpg_torch.envs.spaces.description import rebuild
from nbwpg_torch.envs.spaces.encoding import Spaces, View

WIDTH = 32  # of every built-in network


def view_of(spaces: Spaces) -> View:
    """The view that every run had."""
    return spaces.plain_view()._replace(stretch=False)


def moved(file: Path, folder: Path) -> Path:
    """Where an absolute path leads once its project has moved: its longest tail above the run."""
    tails = (Path(*file.parts[first:]) for first in range(1, len(file.parts)))
    here = folder.resolve()
    places = (parent / tail for tail in tails for parent in (here, *here.parents))
    return next((place for place in places if place.is_file()), file)


def upgrade(stored: dict[str, Any], summary: dict[str, Any] | None) -> None:
    observation, action = map(rebuild, stored["interface"]["spaces"])
    view = view_of(Spaces(observation, action))
    stored["interface"] |= {"view": list(view), "coordinates": None, "labels": None}
    trainer = stored["trainer"]
    stored["likeliest"] = None
    if summary and summary.get("policy") and view.inputs == "index":
        chances = torch.tensor([list(row.values()) for row in summary["policy"].values()])
        stored["likeliest"] = chances.argmax(-1, keepdim=True)
    window = trainer["critic"].get("window")
    stored["interface"]["masked"] = bool(window) and not window[1].all()
    episodes: dict[str, Any] = dict.fromkeys(("terminated", "truncated", "dead_ends"), 0)
    episodes |= {"lengths": [math.inf, 0.0], "rewards": [math.inf, -math.inf]}
    trainer["sampler"] |= {"episodes": episodes, "ignores_seed": False}
    if "explorer" in trainer["critic"]:
        _upgrade_table(trainer["critic"])
    elif "window" in trainer["critic"]:
        _upgrade_network(trainer)
    stored["identity"].pop("pair of spaces")  # it is now told from the interface


def _upgrade_table(critic: dict[str, Any]) -> None:
    counts, explorer = critic["counts"], critic["explorer"]
    count, _, squares = counts["moments"].split(1, -1)
    counts["moments"] = torch.cat([counts["moments"], (count * squares).sqrt()], -1)  # a bound
    contenders = explorer.pop("contenders").double()  # what the settler sampled then
    explorer |= {"stakes": contenders, "unfamiliar": torch.ones(len(contenders), dtype=torch.bool)}


def _upgrade_network(trainer: dict[str, Any]) -> None:
    old, module, steps = trainer["critic"], trainer["module"], trainer["env_steps"]
    normaliser = {name: module[f"0.{name}"] for name in ("count", "mean", "variance")}
    network: dict[str, Any] = {
        "features": _features(old["features"]) | {"normaliser": normaliser},
        "window": _flat(old["window"]),
    }
    network |= {
        "steps": steps,
        "fresh": 0,
        "correlation": 0.1,
        "mixing_time": 0.0,
        "exploring": not old["informed"],
    }
    trainer["critic"] = {"network": network, "counting": False, "steps": steps, "census": None}


def _features(old: dict[str, Any]) -> dict[str, Any]:
    """From a module and its optimiser to flat vectors."""
    parts, adam = list(old["network"].values()), list(old["adam"]["state"].values())
    weights = torch.cat([part.flatten() for part in parts])
    moments = torch.zeros(2, len(weights), dtype=torch.float32)
    for moment, name in zip(moments, ("exp_avg", "exp_avg_sq") if adam else (), strict=False):
        moment.copy_(torch.cat([state[name].flatten() for state in adam]))
    return {
        "sizes": [parts[0].shape[1], *map(len, parts[1::2])],
        "weights": weights,
        "moments": moments,
        "prior": torch.zeros(parts[-2].shape[1], 2, dtype=torch.float64),
        "updates": int(adam[0]["step"]) if adam else 0,
        "random": old["random"],
    }


def _flat(window: list[torch.Tensor]) -> list[torch.Tensor]:
    """From columns [T, L, ...] to those of Steps."""
    if not window:
        return []
    observation, available, age, action, log_prob, reward, following, absorbed = window
    follows = age.roll(-1, 0) > 0
    follows[-1] = False
    cut = (age.roll(-1, 0) == 0) & ~absorbed
    cut[-1] = False
    action = action if action.ndim == 3 else action[..., None]
    columns = [observation, available, action, log_prob, reward, torch.ones_like(reward)]
    columns += [following, age, absorbed, cut, follows & ~absorbed]
    return [column.transpose(0, 1).flatten(0, 1) for column in columns]
