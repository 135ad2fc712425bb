"""Bringing what earlier releases stored up to today's format, as it is read.

Nothing outside this package knows of those formats. Each module raises a checkpoint by one.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from nbwpg_torch.actor_critic.critics.network.runaways import Runaways
from nbwpg_torch.actor_critic.critics.network.transience import Transience
from nbwpg_torch.envs.spaces.encoding import Spaces, View
from nbwpg_torch.imports import file_of
from nbwpg_torch.improve.bias_phase import BiasPhase
from nbwpg_torch.runs.store.migration import format_1, format_2, format_3
from nbwpg_torch.runs.store.storage import FORMAT

Stored = dict[str, Any]


def upgraded_record(record: Stored, folder: Path) -> Stored:
    """The content of config.json."""
    config = record["config"]
    if record["format"] == 1:
        record |= {"view": None, "first_folder": None, "earlier_steps": []}
        config |= {"width": format_1.WIDTH} if config["policy"] == "mlp" else {}
    for key in ("env", "policy"):  # format 1 stored absolute paths, and extending a run kept them
        if (file := file_of(config[key])) and file.is_absolute() and not file.is_file():
            config[key] = f"{format_1.moved(file, folder)}:{config[key].rpartition(':')[2]}"
    return record | {"format": FORMAT}


def view_in(record: Stored, spaces: Spaces) -> View:
    return View(*record["view"]) if record["view"] else format_1.view_of(spaces)


def upgraded_checkpoint(
    stored: Stored, record: Stored, summary: Callable[[], Stored | None]
) -> Stored:
    """Before format 3, only the `summary` held a run's final figures."""
    if stored["format"] < 2:
        format_1.upgrade(stored, summary())
    if stored["format"] < 3:
        format_2.upgrade(stored, summary())
    return _completed(format_3.upgraded(stored, record) if stored["format"] < 4 else stored)


def _completed(stored: Stored) -> Stored:
    """Earlier runs tuned no rule, returned a network, and had neither a bias phase nor a search for
    a start that they leave."""
    stored["traits"] = {"arrays": {}, "shared_generators": ()} | stored["traits"]
    stored["interface"].setdefault("seen", None)
    stored.setdefault("rule", None)
    unused = {"search": None, "best_rule": "", "returned": "learned", "best_bias": None}
    unused |= {"seen": None, "needs": None}
    run = stored["run"] = unused | {"bias_phase": BiasPhase().state_dict()} | stored["run"]
    run["results"] = [{"scenarios": []} | each for each in run["results"]]
    if run["learner"] and (network := run["learner"]["critic"].get("network")):
        network.setdefault("by_row", None)
        network.setdefault("runaways", Runaways().state_dict())
        fresh = {"lasts": False, "transience": Transience().state_dict()}
        network["regimes"] = fresh | network["regimes"]
    return stored


def upgraded_summary(summary: Stored, record: Stored) -> Stored:
    if "settled" not in summary and record["config"]["preset"] == "default":
        summary["warnings"].append(
            "An earlier release made these figures, without today's checks, so their intervals "
            "may be too tight. Run `nbwpg evaluate` on this run to measure them afresh."
        )
    unused = dict.fromkeys(("bias_phase", "parameters", "candidates")) | {"returned": "learned"}
    unused |= {"scenarios": [], "activity": None}
    for entry in filter(
        None, (summary.get("baseline"), *(summary.get("candidates") or {}).values())
    ):
        entry |= {"scenarios": [], "activity": None, "steps_to_decide": None} | entry
    return unused | {"exact_act": summary.get("exact")} | summary
