"""Bringing what earlier releases stored up to today's format, as it is read."""

from typing import Any

import torch

from nbwpg_torch.actor_critic.critics.network.quadratic import Quadratic
from nbwpg_torch.actor_critic.prices import Prices
from nbwpg_torch.actor_critic.step import damping
from nbwpg_torch.actor_critic.step.averaging import Average
from nbwpg_torch.envs.collection.endings import Episodes
from nbwpg_torch.envs.spaces.description import rebuild
from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.evaluation.evaluate import unmeasured
from nbwpg_torch.improve.choosing import Kept
from nbwpg_torch.runs.store.storage import FORMAT

_FIRST_WIDTH = 32


def first_view(spaces: Spaces) -> View:
    """The view that every run had in format 1."""
    return spaces.plain_view()._replace(stretch=False)


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    """Upgrade the content of config.json."""
    if record["format"] == 1:
        record |= {"view": None, "first_folder": None, "earlier_steps": []}
        if record["config"]["policy"] == "mlp":
            record["config"]["width"] = _FIRST_WIDTH
    return record | {"format": FORMAT}


def upgraded_checkpoint(stored: dict[str, Any]) -> dict[str, Any]:
    """Each step raises the content by one format. The `format` key keeps the file's own."""
    for upgrade in (_from_format_1, _from_format_2)[stored["format"] - 1 :]:
        upgrade(stored)
    _without_goals(stored["trainer"])
    return stored


def earlier_measurement(summary: dict[str, Any]) -> dict[str, Any]:
    """The figures of a run that finished before format 3. They stay until it is measured anew."""
    return unmeasured(**summary["estimate"]) | {"interval": summary["interval"], "offered": 0}


def _without_goals(trainer: dict[str, Any]) -> None:
    """Fill in the state of a run that had no rules, measures, limits, twins or events."""
    trainer.setdefault("survey", [])
    if network := trainer["critic"].get("network"):
        network.setdefault("events", None)
        network["features"].setdefault("quadratic", Quadratic().state_dict())
    if "prices" in trainer:
        return
    trainer |= {"prices": Prices((), ()).state_dict(), "kept": Kept().state_dict(), "pilot": {}}
    trainer["average"] = Average().state_dict()
    trainer["sampler"] |= {"moments": 0, "twins": 1}
    critic = trainer["critic"]
    for table in (critic, critic.get("table") or {}):
        table |= {"measures": []} if "counts" in table else {}
    if network:
        network |= {"left": 1.0, "tries_twins": False, "leash": 0}
        if window := network["window"]:
            count = len(window[0])
            window += [torch.zeros(count, 0, dtype=torch.float64), torch.arange(-count, 0)]
    for record in trainer["measurements"]:
        record["measures"] = {}


def _from_format_2(stored: dict[str, Any]) -> None:
    trainer = stored["trainer"]
    stored["interface"] |= {"mask_optional": False, "mask_warnings": [None, None], "known": None}
    sampler, critic = trainer["sampler"], trainer["critic"]
    trainer |= {"regimes": [], "history": [], "first_theta": None, "measurements": []}
    if stored["identity"]["preset"] == "default":
        zero = torch.zeros(1, dtype=torch.float64)
        trainer["optimiser"] |= {"damping": zero + damping.LEAST, "shortfall": zero}
    if episodes := sampler.get("episodes"):
        episodes["limit"] = 0
        sampler |= {"replays": False, "has_calendar": False, "was_cut": True}
    if "ignores_seed" in sampler and "position" not in sampler:  # the compiled simulator has one
        position = {name: sampler.pop(name, None) for name in ("starts", "age", "turn")}
        envs = sampler.pop("fleet", None)
        sampler["position"] = position | {"envs": envs} if envs else None
    if network := critic.get("network"):
        network["extremes"] = [0.0, 0.0]
        critic["table"] = critic.pop("census")
        evidence = ("correlation", "exploring", "is_body")
        network["regimes"] = {name: network.pop(name) for name in evidence}


def _from_format_1(stored: dict[str, Any]) -> None:
    observation, action = map(rebuild, stored["interface"]["spaces"])
    view = first_view(Spaces(observation, action))
    stored["interface"] |= {"view": list(view), "coordinates": None, "labels": None}
    trainer = stored["trainer"]
    stored["likeliest"] = None
    window = trainer["critic"].get("window")
    stored["interface"]["masked"] = bool(window) and not window[1].all()
    trainer["sampler"] |= {"episodes": Episodes().state_dict(), "ignores_seed": False}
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
        "is_body": False,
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
